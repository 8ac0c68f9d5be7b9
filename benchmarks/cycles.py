"""Time whole commands: start-up, the full-size barotropic presets, and two ranks against one."""

import argparse

from launching import run, timed

CASES = {
    "free run": ("barotropic-ewpf", {"filter.name": "none"}, 1),
    "ewpf": ("barotropic-ewpf", {}, 1),
    "ewpf, 2 ranks": ("barotropic-ewpf", {}, 2),
    "ewpf, float32": ("barotropic-ewpf", {"precision": "float32"}, 1),
    "letkf": ("barotropic-letkf", {}, 1),
    "letkf, 2 ranks": ("barotropic-letkf", {}, 2),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=2, help="the quickest round counts")
    rounds = range(parser.parse_args().rounds)
    print(f"hpcda --help: {min(timed('--help') for _ in range(5)):.2f} s")
    one_cycle = min(run("lorenz96-letkf", {"cycles": 1})["wall"] for _ in range(4))
    print(f"One cycle of lorenz96-letkf: {one_cycle:.2f} s\n")

    for experiment, settings, ranks in CASES.values():  # compiles the kernels
        run(experiment, settings | {"cycles": 1, "observations.every": 3}, ranks)
    runs = [{name: run(*case) for name, case in CASES.items()} for _ in rounds]
    best = {name: min((r[name] for r in runs), key=lambda found: found["wall"]) for name in CASES}
    print("| Run | s a cycle | s of the run | s from launch to exit | Peak MB of a rank | RMSE |")
    print("|---|---|---|---|---|---|")
    for name, found in best.items():
        times = " | ".join(f"{found[key]:.2f}" for key in ("cycle", "seconds", "wall"))
        print(f"| {name} | {times} | {max(found['peak_memory_mb']):.0f} | {found['rmse']:.5f} |")

    letkf = best["letkf"]
    print(f"\nEWPF cycle / free cycle: {best['ewpf']['cycle'] / best['free run']['cycle']:.2f}")
    print(f"LETKF analysis / forecast: {letkf['analysis'] / (letkf['model'] + letkf['noise']):.2f}")
    for name in ("ewpf", "letkf"):
        one, two = best[name], best[f"{name}, 2 ranks"]
        shares = (f"{one[key] / two[key] / 2:.2f} ({key})" for key in ("cycle", "seconds", "wall"))
        same = one["ensemble_digest"] == two["ensemble_digest"]
        print(f"{name} on 2 ranks: efficiency {', '.join(shares)}; same bits: {same}")


if __name__ == "__main__":
    main()
