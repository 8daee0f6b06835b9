"""The ordinary problems of a stack, one after another, without a return to Python."""

from hsops._arrays import Array
from hsops._native._patience import loop, routine
from hsops.balancing._loops._ascent import Graph, clip, fill_incidence, label_components
from hsops.balancing._loops._climb import Ascent, ascent_in, settle


@loop
def solve_stack(
    lists: Array,
    starts: Array,
    cells: Array,
    atol: Array,
    numbers: tuple[float, float, float, int],
    room: tuple[Array, ...],
    moves: Array,
    found: tuple[Array, Array, Array, Array],
) -> int:
    """Solve each problem that needs no guide, and return the steps that these took.

    ``lists`` has the tails, the heads, and room for `fill_incidence`; ``cells`` the starts,
    gains and bounds of each problem. ``found`` has the supplies, and gets those that are met, the
    flows, the potentials and the steps, which are -1 where there is no answer.
    """
    (rtol, level, slack, limit), (supplies, flows, potentials, steps) = numbers, found
    edges, s, total = cells.shape[2], ascent_in(room, rtol, 0.0), 0
    tail, head, incident = lists[:edges], lists[edges : 2 * edges], lists[2 * edges :]
    fill_incidence(tail, head, starts, incident)
    for v in range(len(atol)):
        s.nodes.atol[v] = atol[v]
    for at in range(len(steps)):
        start, z, supply = cells[0, at], flows[at], supplies[at]
        g = Graph(tail, head, z, cells[1, at], cells[2, at], cells[3, at], starts, incident)
        s.tally["steps"], steps[at] = 0, -1
        if not _admit(g, s, start, supply, level, slack):
            continue
        count, done = settle(g, s, start, moves, limit, None)
        if not (done and s.tally["least"] > 1e-280 and s.tally["most"] < 1e300):
            continue
        for k in range(len(z)):
            z[k] = clip(z[k], g.lower[k], g.upper[k])
        for v in range(len(supply)):
            supply[v], potentials[at, v] = s.nodes.supply[v], 0.0
            for r in range(count):
                potentials[at, v] += moves[r, v]
        steps[at] = s.tally["steps"]
        total += steps[at]
    return total


@routine
def _admit(g: Graph, s: Ascent, start: Array, supply: Array, level: float, slack: float) -> bool:
    """Set up a problem, and tell whether `reconcile` would have nothing to say of it.

    That is so if no line must be at the end of its reach, and each block's gap is only rounding.
    """
    tails, heads, _, labels, _, _, _, work = s.system
    least, most, gap, whole, count = work[0], work[1], work[2], work[3], 0
    for v in range(len(supply)):
        least[v], most[v], gap[v], whole[v], labels[v] = 0.0, 0.0, 0.0, 0.0, v
    for k in range(len(start)):
        g.z[k], tail, head = start[k], g.tail[k], g.head[k]
        if g.gain[k] == 0:
            g.lower[k] = g.upper[k] = start[k]
        least[tail], most[tail] = least[tail] + g.lower[k], most[tail] + g.upper[k]
        least[head], most[head] = least[head] - g.upper[k], most[head] - g.lower[k]
        tails[count], heads[count], count = tail, head, count + int(g.gain[k] > 0)
    label_components(tails[:count], heads[:count], labels)
    for k in range(len(start) if count < len(start) else 0):
        if labels[g.tail[k]] != labels[g.head[k]]:
            gap[labels[g.tail[k]]] -= start[k]
            gap[labels[g.head[k]]] += start[k]
    for v in range(len(supply)):
        gap[labels[v]] += supply[v]
        whole[labels[v]] += abs(supply[v])
    for v in range(len(supply)):
        size, own = abs(supply[v]), labels[v]
        if not abs(gap[own]) <= level * whole[own] < 1e300:
            return False
        if least[v] == most[v]:
            met, fits = least[v], abs(supply[v] - least[v]) <= level * size
        else:
            met = supply[v] - gap[own] * (size / whole[own] if size else 0.0)
            fits = least[v] + 4 * slack * size < met < most[v] - 4 * slack * size
        if not fits:
            return False
        s.nodes.supply[v], s.nodes.base[v] = met, abs(met)
    return True
