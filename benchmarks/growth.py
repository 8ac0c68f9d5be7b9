"""How time and memory grow with the problem, and how memory falls as ranks are added."""

import argparse

from launching import run

FILTERS = ("sir", "ewpf", "letkf", "hybrid")
USUAL = {
    "cycles": 4,
    "model.size": 40,
    "ensemble.size": 24,
    "observations.every": 10,
    "observations.stations": 1000,
}
TENFOLD = {
    "state × 10": {"model.size": 126},
    "ensemble × 10": {"ensemble.size": 240},
    "observations × 10": {"observations.stations": 10_000},
    "cycles × 10": {"cycles": 40},
}


def tenfold() -> None:
    print("| Filter | Case | s a cycle | Ratio | Peak MB |\n|---|---|---|---|---|")
    for name in FILTERS:
        settings = (
            USUAL | {"filter.name": name} | ({"filter.radius": 2} if name in FILTERS[2:] else {})
        )
        for changes in ({}, TENFOLD["observations × 10"]):  # compiles the kernels
            run("barotropic-ewpf", settings | changes | {"cycles": 1})
        usual = run("barotropic-ewpf", settings)
        for case, changes in {"usual": {}, **TENFOLD}.items():
            found = run("barotropic-ewpf", settings | changes) if changes else usual
            time = f"{found['cycle']:.3f} | {found['cycle'] / usual['cycle']:.1f}"
            print(f"| {name} | {case} | {time} | {found['peak_memory_mb'][0]:.0f} |", flush=True)


def million() -> None:
    print("| 1024² | s a cycle | RMSE | Peak MB of each rank |\n|---|---|---|---|")
    for preset in ("barotropic-ewpf", "barotropic-hybrid"):
        found = run(preset, {"model.size": 1024, "cycles": 2, "observations.every": 10}, ranks=2)
        print(
            f"| {preset} | {found['cycle']:.1f} | {found['rmse']:.3f} | {found['peak_memory_mb']} |"
        )


def ranks() -> None:
    print("| Filter | Ranks | Peak MB of each rank | Digest |\n|---|---|---|---|")
    for preset in ("barotropic-ewpf", "barotropic-letkf"):
        size = {"ensemble.size": 480} if "ewpf" in preset else {"model.size": 768}
        for count in (1, 2, 4, 8):
            found = run(preset, size | {"cycles": 1, "observations.every": 2}, count)
            peaks = ", ".join(f"{peak:.0f}" for peak in found["peak_memory_mb"])
            print(f"| {preset} | {count} | {peaks} | {found['ensemble_digest'][:8]} |", flush=True)
    one, many = (run("lorenz96-ewpf", {"cycles": 10}, n)["ensemble_digest"] for n in (1, 32))
    print(f"\nLorenz-96 on 32 ranks has the same bits as on 1: {one == many}")


def divided() -> None:
    size, members = 2048, 4
    case = {"model.size": size, "ensemble.size": members, "cycles": 2}
    case |= {"observations.every": 2, "observations.stride": 32}
    print(f"A member is {8 * size**2 / 1e6:.0f} MB, and there are {members}.\n")
    print("| Filter | Ranks | To a member | Peak MB of each rank | At 288² | RMSE |")
    print("|---|---|---|---|---|---|")
    for preset in ("barotropic-letkf", "barotropic-ewpf"):
        for count, share in ((1, 1), (4, 1), (4, 4)):
            settings = case | {"ensemble.ranks_per_member": share}
            # The small case compiles the kernels, and then shows what the libraries take.
            for side in (288, 288, size):
                found = run(preset, settings | {"model.size": side}, count)
                if side < size:
                    least = max(found["peak_memory_mb"])
            peaks = ", ".join(f"{peak:.0f}" for peak in found["peak_memory_mb"])
            figures = f"{peaks} | {least:.0f} | {found['rmse']:.9f}"
            print(f"| {preset} | {count} | {share} | {figures} |", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (tenfold, million, ranks, divided)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()
