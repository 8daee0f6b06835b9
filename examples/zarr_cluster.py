"""From one Zarr store to another, on a cluster whose workers never hold more than a few chunks."""

import tempfile
from pathlib import Path

import dask.array as da
from distributed import Client

import hsops as hs

if __name__ == "__main__":
    # For a real cluster, give Client its scheduler's address, and use stores that all can reach.
    local = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with Client(**local), tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "source.zarr"), Path(folder, "target.zarr")
        da.random.default_rng(0).random((3000, 3000), chunks=1000).to_zarr(source)

        hs.project(da.from_zarr(source), rows=1, cols=1).to_zarr(target)

        error = abs(da.from_zarr(target).sum(axis=1) - 1).max().compute()
        print(f"largest error in a row sum: {error:.0e}")
