"""ANUGA's own set-up, which knows nothing of hpcda: a bay with two mouths, a beach, an island."""

import anuga
import numpy as np

#: Seconds for which one wave runs in through each mouth.
WAVE = 30.0
OUTLINE = [(0, 0), (250, 0), (450, 0), (900, 0), (1000, 300), (850, 600), (0, 600), (0, 250)]


def bed(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Metres above still water. The shore lies at x = 750 m."""
    return (x - 750) / 200 + 2.2 * np.exp(-((x - 420) ** 2 + (y - 350) ** 2) / 110**2)


def still_water() -> anuga.Domain:
    """The bay at rest, on triangles of at most 2,000 m²."""
    sides = {"west": [6], "south": [1], "wall": [0, 2, 3, 4, 5, 7]}
    domain = anuga.create_domain_from_regions(OUTLINE, sides, maximum_triangle_area=2000)
    domain.set_store(False)
    domain.set_quantity("elevation", bed, location="centroids")
    domain.set_quantity("friction", 0.025)
    domain.set_quantity("stage", lambda x, y: np.maximum(bed(x, y), 0), location="centroids")
    return domain


def send_waves(domain: anuga.Domain, seed: int) -> None:
    """Raise or lower the sea at each mouth by a random height, between the times 0 and `WAVE`."""
    west, south = np.random.default_rng(seed).normal(0, 0.5, 2)

    def sea(height: float) -> anuga.Time_boundary:
        return anuga.Time_boundary(
            domain, lambda time: [height * np.sin(np.pi * time / WAVE), 0, 0]
        )

    wall = anuga.Reflective_boundary(domain)
    domain.set_boundary({"west": sea(west), "south": sea(south), "wall": wall})
