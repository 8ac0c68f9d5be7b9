"""Small experiments that several test files share."""

from hpcda.timing import PHASES

#: The only results that may depend on the number of ranks.
PLACEMENT = ["particles_migrated", "bytes_sent", "messages_sent", *(f"seconds_{p}" for p in PHASES)]


def ring(name="sir", members=7, **options):
    return {
        "seed": 5,
        "cycles": 3,
        "model": {"name": "lorenz96", "size": 13, "dt": 0.02},
        "noise": {"variance": 0.3},
        "ensemble": {"size": members, "std": 0.5},
        "observations": {"every": 3, "stride": 2, "error_std": 0.7},
        "filter": {"name": name, **options},
    }


def vortices(name="sir", members=4, **options):
    return {
        "seed": 6,
        "cycles": 2,
        "model": {"name": "barotropic", "size": 16},
        "noise": {"variance": 0.05, "correlation": "soar", "length": 1.5},
        "ensemble": {"size": members, "std": 0.1},
        "observations": {"every": 1 if name == "implicit" else 3, "stride": 2, "error_std": 0.2},
        "filter": {"name": name, **options},
    }


def science(result):
    """A result's variables, without those that describe the machine."""
    return result.to_xarray().drop_vars(PLACEMENT).drop_attrs()
