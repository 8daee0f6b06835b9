"""
The modes of a laser cavity
===========================

Compute the spectrum of the Fox-Li operator, whose kernel is complex and oscillates.

Light bounces between two parallel strips of mirror, and some spills over their edges. One crossing
takes the field ``u`` on a mirror to::

    (K u)(y) = sqrt(i F / pi) * integral from -1 to 1 of exp(-i F (x - y)^2) u(x) dx

where ``F`` is ``pi`` times the Fresnel number. A mode is an eigenfunction of ``K``. The modulus of
its eigenvalue says how much of it survives a crossing, and the argument is its shift in phase.
"""

import matplotlib.pyplot as plt
import numpy as np

import hsops as hs

F = 16 * np.pi


def fresnel(y, x):
    return np.sqrt(1j * F / np.pi) * np.exp(-1j * F * (x - y) ** 2)


# The kernel has up to 32 waves across the mirror, which the default nodes would not resolve.
K = hs.KernelOperator(fresnel, hs.L2(-1, 1, n=200))
values, modes = K.eig(3)
for number, value in enumerate(values, start=1):
    print(f"Mode {number}: eigenvalue {value:.10f}, loses {1 - abs(value) ** 2:.2%} of its power")

# %%
# The kernel is symmetric but not Hermitian. So the eigenvalues are complex, and they spiral in from
# the unit circle. Diffraction at the edges puts ripples on the modes.
figure, panels = plt.subplot_mosaic(
    [["spectrum", 1], ["spectrum", 2], ["spectrum", 3]], figsize=(9, 4.6), layout="constrained"
)
ax = panels["spectrum"]
ax.add_patch(plt.Circle((0, 0), 1, fill=False, color="0.7"))
hs.plot.spectrum(K, 45, ax, eigenvalues=True, markersize=4)
ax.set(title="The eigenvalues, and the unit circle", xticks=[-1, 0, 1], yticks=[-1, 0, 1])

for number, mode in enumerate(modes, start=1):
    hs.plot.function(mode, panels[number], linewidth=1)
    panels[number].set(ylabel=f"mode {number}", xticks=[-1, 0, 1])
panels[1].legend()
panels[1].set_title("The modes that lose least")
panels[3].set_xlabel("position x on the mirror")
plt.show()
