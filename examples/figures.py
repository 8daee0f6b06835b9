"""Where the examples put their pictures: in ./figures, or in the folder that $FIGURES names."""

import os
from pathlib import Path


def save(figure, name):
    folder = Path(os.environ.get("FIGURES", "figures"))
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=100)
    print(f"Drew {folder / name}.png")
