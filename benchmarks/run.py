"""Measure pcjax beside its peers, and print the tables of docs/performance.md.

Each side of each row runs in a process of its own, one at a time. Cold is the first call, with
compilation; warm is the fastest later one; memory is the process's peak.
"""

import argparse
import importlib
import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from importlib import resources
from pathlib import Path

from cases import FORMULAS, visits

HERE = Path(__file__).parent
BLADDER = str(resources.files("pcjax") / "datasets" / "bladder.csv")
NEWEST = HERE.parent / "build/test-newest/bin/python"  # left by `make test-newest`
SIZES = {
    "fit_mean": 10_000,
    "compare": 10_000,
    "visit_adjusted": 10_000,
    "regression": 10_000,
    "spline_regression": 10_000,
    "gaps": 20_000,
    "behrens_fisher_test": 1_000,
}
DEATH_SIZES = [
    {"fit_transformation": 2_000, "fit_additive": 2_000, "reverse": 5_000, "reverse test": 5_000},
    dict.fromkeys(["fit_transformation", "fit_additive", "reverse", "reverse test"], 10_000),
]


def _wants_another(times, peer):
    if len(times) == 1:  # after long work, imports and compilation hardly count
        return times[0] < (15 if peer else 120)
    if len(times) == 2 and times[1] < 15 and not peer:  # the second may compile in full
        return True
    may_compile_in_full = min(times) < 0.5  # at its tenth call
    has_just_compiled = times[-1] > 3 * min(times)
    if len(times) < 13 and (may_compile_in_full or has_just_compiled) and not peer:
        return True
    return len(times) < 30 and sum(times[1:] or times) < 3


def child(name, options):
    module, _, name = name.rpartition(".")
    warnings.simplefilter("ignore")
    work, answer = getattr(importlib.import_module(module or "cases"), name)(**options)
    times, busy = [], 0
    while not times or name != "first_call" and _wants_another(times, options.get("peer", False)):
        start, cpu = time.perf_counter(), time.process_time()
        result = work()
        times.append(time.perf_counter() - start)
        busy = (time.process_time() - cpu) / times[-1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    outcome = {
        "cold": times[0],
        "warm": min(times[1:] or times),
        "memory": peak / 1e9,
        "cores": busy,
    }
    print(json.dumps(outcome | {"answer": answer and float(answer(result))}))


def caching_in(folder):
    others = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    return others | {"PCJAX_CACHE": folder}


def measure(name, /, **options):
    command = [sys.executable, __file__, "--child", name, json.dumps(options)]
    return json.loads(
        subprocess.run(command, stdout=subprocess.PIPE, check=True, env=caching_in("off")).stdout
    )


def three_digits(value):
    rounded = float(f"{value:.3g}")
    return f"{rounded:g}"  # 1800, where ".3g" alone gives 1.8e+03


def seconds(value):
    return f"{three_digits(value)} s" if value >= 1 else f"{three_digits(1000 * value)} ms"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def against_peer(label, name, counts=None, peer=None, **options):
    """With `counts`, each side does that many items and the times are per item."""
    sizes = [{"count": count} for count in counts] if counts else [{}, {}]
    ours = measure(name, **options, **sizes[0])
    peer = peer or measure(name, peer=True, **options, **sizes[1])
    warm, theirs = (side["warm"] / n for side, n in zip((ours, peer), counts or (1, 1)))
    if abs(ours["answer"] - peer["answer"]) > 1e-6 * max(abs(peer["answer"]), 10):
        raise SystemExit(f"{label}: the answers differ, {ours['answer']} and {peer['answer']}")
    if name == "npmle" and ours["answer"] < peer["answer"] - 1e-6:
        raise SystemExit(
            f"{label}: our log-likelihood is lower, {ours['answer']} against {peer['answer']}"
        )
    cells = seconds(ours["cold"]), seconds(warm), f"{ours['memory']:.2f} GB", f"{ours['cores']:.1f}"
    row(label, *cells, seconds(theirs), f"{three_digits(theirs / warm)}x")
    return peer


def peers(skin):
    header("Work", "Cold", "Warm", "Memory", "Cores busy", "Peer", "Faster by")
    against_peer("Replicate, 10 times", "replicate", (10_000, 100), times="grid")
    label = "The same, against the peer's median replicate"
    against_peer(label, "replicate", (10_000, 100), times="grid", typical=True)
    against_peer("Replicate, continuous times", "replicate", (512, 20), times="continuous")
    against_peer("Spline fit, each of 1000 (SciPy)", "spline_fits", (1000, 1000))
    for path in filter(None, (BLADDER, skin)):
        for regression in (False, True):
            for loss in ("likelihood", "pseudo"):
                label = f"{Path(path).stem}, {loss} {'regression' if regression else 'mean'}"
                against_peer(label, "real_fit", path=path, loss=loss, regression=regression)
    if skin:
        options = {"path": skin, "loss": "likelihood", "regression": True, "draws": 200}
        peer = against_peer("skin, 200 bootstrap samples", "real_fit", **options)
        against_peer(
            "skin, sandwich against that bootstrap", "real_fit", peer=peer, sandwich=True, **options
        )


def large(_):
    header("Work", "Cold", "Warm", "Memory", "Cores busy", "Peer", "Faster by")
    peer = against_peer("NPMLE, 10,000 subjects", "npmle", n=10_000)
    against_peer("The same, reading the frame too", "npmle", peer=peer, n=10_000, read=True)
    against_peer("NPMLE, 100,000 subjects", "npmle", n=100_000)


def wall(*arguments, cache=None, python=sys.executable):
    """The seconds that a whole process takes, by default with an empty cache."""
    with tempfile.TemporaryDirectory() as empty:
        start = time.perf_counter()
        command, environment = [python, *arguments], caching_in(cache or empty)
        subprocess.run(command, check=True, capture_output=True, cwd=HERE, env=environment)
        return time.perf_counter() - start


def importing():
    return min(wall("-c", "import jax, pandas") for _ in range(3))


def processes(skin):
    header("Whole command", "Time", "Importing jax and pandas", "Ratio")
    file, by = (skin, "dfmo") if skin else (BLADDER, "treatment")
    regress = "-m", "pcjax", "regress", BLADDER, FORMULAS["bladder"]
    with tempfile.TemporaryDirectory() as folder:
        name = Path(file).stem
        report = "-m", "pcjax", "report", file, "--by", by, "--formula", FORMULAS[name]
        report += "--output", f"{folder}/report.html"
        for label, command, cache in (
            ("`regress` on bladder, empty cache", regress, None),
            (f"`report` on {name} with a formula, empty cache", report, None),
            ("The same report again", report, folder),
        ):
            ours, base = min(wall(*command, cache=cache) for _ in range(3)), importing()
            row(label, seconds(ours), seconds(base), f"{ours / base:.2f}")
        for n in (70, 130, 400, 950):
            visits(n, seed=n).to_csv(f"{folder}/{n}.csv", index=False)
            command = "-m", "pcjax", "report", f"{folder}/{n}.csv", "--by", "group"
            command += "--formula", "group + x", "--output", f"{folder}/report.html"
            ours, base = wall(*command, cache=f"{folder}/shared"), importing()
            label = f"`report` on {n} subjects, {'empty cache' if n == 70 else 'after that one'}"
            row(label, seconds(ours), seconds(base), f"{ours / base:.2f}")
        if NEWEST.exists():
            header("Whole command", "With the newest JAX", "With this one", "Ratio")
            new, ours = (
                min(wall(*report, python=python) for _ in range(2))
                for python in (NEWEST, sys.executable)
            )
            row("`report`, empty cache", seconds(new), seconds(ours), f"{new / ours:.2f}")


def first_calls(_):
    """Every method of the tests' catalogue on the bladder data, each in a fresh process."""
    sys.path.insert(0, str(HERE.parent / "tests"))
    from catalogue import METHODS

    base = importing()
    times = {name: measure("first_call", name=name)["cold"] for name in METHODS}
    header(f"Slowest first calls, of {len(times)}", "Time", f"Over the import, {seconds(base)}")
    for name in sorted(times, key=times.get, reverse=True)[:5]:
        row(name, seconds(times[name]), f"{times[name] / base:.2f}")
    middle = statistics.median(times.values())
    row("The median method", seconds(middle), f"{middle / base:.2f}")


def studies(_):
    header("Work", "Result")
    table = measure("table_4_1")
    row(
        "Zhao (2008) Table 4.1 whole, 8000 replicates",
        f"{seconds(table['cold'])} cold, {seconds(table['warm'])} warm",
    )
    small, big = (measure("method", name="monte_carlo", n=n)["memory"] for n in (1000, 1_000_000))
    row(
        "Memory of a study, a thousand and a million replicates", f"{small:.2f} GB and {big:.2f} GB"
    )
    row(
        "Programs compiled for a second file of similar size",
        f"{measure('second_file')['answer']:.0f}",
    )


def scaling(_, sizes=SIZES):
    header(
        "Method", "Subjects", "Cold", "Warm", "Memory", "Warm at 10x", "Memory at 10x", "Time ratio"
    )
    for name, n in sizes.items():
        small, big = (measure("method", name=name, n=size) for size in (n, 10 * n))
        first = seconds(small["cold"]), seconds(small["warm"]), f"{small['memory']:.2f} GB"
        row(
            name,
            f"{n:,}",
            *first,
            seconds(big["warm"]),
            f"{big['memory']:.2f} GB",
            three_digits(big["warm"] / small["warm"]),
        )


def events(skin):
    header("Work", "Cold", "Warm", "Memory", "Cores busy", "Peer", "Faster by")
    against_peer("Event mean, 10,000 subjects", "event_fit", n=10_000, regression=False)
    against_peer("Proportional rates, 10,000 subjects", "event_fit", n=10_000, regression=True)
    scaling(skin, {f"events, {name}": 33_400 for name in ("mean", "compare", "rates")})
    if skin:
        header("Work", "Warm", "With fixed covariates", "Time over that")
        ours, fixed = (measure("changing_covariate", path=skin, changes=c)["warm"] for c in (1, 0))
        row("skin, a covariate that changes", seconds(ours), seconds(fixed), f"{ours / fixed:.2f}")


def reading(_):
    header("File", "pcjax", "Memory", "pandas.read_csv", "Time over that")
    for style, n in (("plain", 300_000), ("exported", 300_000), ("plain", 3_000_000)):
        ours, peer = (measure("read_file", n=n, style=style, peer=side) for side in (False, True))
        if ours["answer"] != peer["answer"]:
            raise SystemExit(f"{style}: the totals differ")
        cells = seconds(ours["warm"]), f"{ours['memory']:.2f} GB", seconds(peer["warm"])
        row(f"{n:,} subjects, {style}", *cells, f"{ours['warm'] / peer['warm']:.2f}")


def ratios(skin):
    header("Work", "Cold", "Warm", "statsmodels", "Time over that")
    peer = measure("ratio", n=200, peer=True)["warm"]
    for label, interval in (("The test", False), ("With its interval", True)):
        ours = measure("ratio", n=200, interval=interval)
        times = map(seconds, (ours["cold"], ours["warm"], peer))
        row(f"{label}, 200 subjects", *times, f"{ours['warm'] / peer:.2f}")
    scaling(skin, {"mean_ratio": 100_000})


def replicates(_):
    header("One replicate of", "Cold, for 4000", "Warm", "Against", "Its time", "Ratio")
    base = measure("study", analysis="rate test", count=4000)["warm"] / 4000
    peer = measure("study", analysis="statsmodels", count=100)["warm"] / 100
    for name, against, theirs in (
        ("mean_ratio", "the rate test", base),
        ("fit_proportional_means", "the rate test", base),
        ("event_rates", "statsmodels", peer),
    ):
        ours = measure("study", analysis=name, count=4000)
        times = seconds(ours["cold"]), seconds(ours["warm"] / 4000), against, seconds(theirs)
        row(f"`{name}`", *times, three_digits(ours["warm"] / 4000 / theirs))


def paper_table(_):
    """Whole processes, in three rounds. The powers must agree within their Monte Carlo error."""

    def timed(side, folder):
        command, start = [sys.executable, "paper_table.py", side], time.perf_counter()
        # More of BLAS's threads only spin on such small arrays.
        environment = caching_in(folder) | ({"OMP_NUM_THREADS": "1"} if side == "scipy" else {})
        done = subprocess.run(command, check=True, capture_output=True, cwd=HERE, env=environment)
        return time.perf_counter() - start, json.loads(done.stdout)

    rounds = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            runs = [timed(side, folder) for side in ("scipy", "pcjax", "edited", "pcjax")]
        times, (peer, *ours) = zip(*runs)
        if any(abs(a - b) > 0.07 for powers in ours for a, b in zip(powers, peer, strict=True)):
            raise SystemExit(f"The paper's table: the powers differ, {ours} and {peer}")
        rounds.append(times)
    peer, *ours = map(statistics.median, zip(*rounds))
    header("The whole table", "pcjax", "SciPy", "Times as fast")
    for label, own in zip(("With an empty cache", "After an edit to the loss", "Run again"), ours):
        row(label, seconds(own), seconds(peer), f"{peer / own:.1f}")


def own_models(_):
    header("Work", "Cold", "Warm", "Against", "Its time", "Ratio")
    count, names = 2000, ("nothing", "power law", "own spline", "built-in spline")
    ours = {name: measure("own_models.study", analysis=name, count=count) for name in names}
    peer = measure("own_models.scipy_loop", count=200)
    each = {name: found["warm"] / count for name, found in ours.items()}
    each["SciPy"], answers = peer["warm"] / 200, ours | {"SciPy": peer}
    for label, name, against in (
        ("Replicate of an own power law", "power law", "SciPy"),
        ("Drawing its data alone", "nothing", "SciPy"),
        ("Replicate of an own spline", "own spline", "built-in spline"),
    ):
        fits = name != "nothing"
        if fits and abs(answers[name]["answer"] - answers[against]["answer"]) > 1e-6:
            raise SystemExit(f"{label}: the answers differ, {answers[name]} and {answers[against]}")
        times = seconds(ours[name]["cold"]), seconds(each[name]), against, seconds(each[against])
        row(label, *times, three_digits(each[name] / each[against]))
    edited, bare = (measure("own_models.edit", peer=peer) for peer in (False, True))
    if abs(edited["answer"] - bare["answer"]) > 1e-6:
        raise SystemExit(f"The fit after an edit: the answers differ, {edited} and {bare}")
    cells = (
        seconds(edited["cold"]),
        seconds(edited["warm"]),
        "one bare program",
        seconds(bare["warm"]),
    )
    row(
        "A fit after an edit, with its errors and checks",
        *cells,
        three_digits(edited["warm"] / bare["warm"]),
    )
    found = measure("own_models.new_number")
    cells = seconds(found["cold"]), seconds(found["warm"]), "", ""
    row("A fit with a new number in its closure", *cells, f"{found['answer']:.0f} compiled")


def random_effects(_):
    """It needs R with lme4."""
    from own_models import glmer

    header("Work", "Cold", "Warm", "Cores busy", "Against", "Its time", "Ratio")
    count = 1000
    ours, (theirs, answer) = measure("own_models.mixed_study", count=count), glmer(30)
    if abs(ours["answer"] - answer) > 1e-4:  # glmer's own tolerance
        raise SystemExit(f"A random intercept: the answers differ, {ours['answer']} and {answer}")
    each = ours["warm"] / count
    cells = seconds(ours["cold"]), seconds(each), f"{ours['cores']:.1f}", "`glmer`", seconds(theirs)
    row("Replicate of a random intercept", *cells, f"{three_digits(theirs / each)}x faster")
    ours, plain = measure("own_models.mixed_edit"), measure("own_models.edit", peer=False)
    cells = seconds(ours["cold"]), seconds(ours["warm"]), f"{ours['cores']:.1f}", "a plain loss"
    ratio = f"{ours['warm'] / plain['warm']:.1f}x slower"
    row("Its fit after an edit", *cells, seconds(plain["warm"]), ratio)


def trials_and_fleets(_):
    header("Work", "Cold", "Warm", "Memory", "Against", "Its time", "Ratio")
    joint = {"n": 10_000}
    for label, against, name, options in (
        ("1000 imputations of 500 subjects", "statsmodels", "imputations", {"count": 1000}),
        ("Power law, 10,000 units", "surpyval", "power_law", {"n": 10_000}),
        ("`check`, a million rows", "reading them", "check", {"n": 286_000}),
        ("Joint model, 10,000 subjects", "no deaths", "joint", joint | {"shape": "spline"}),
        ("The same with power laws", "no deaths", "joint", joint | {"shape": "power"}),
    ):
        ours, peer = (measure(name, peer=side, **options) for side in (False, True))
        if ours["answer"] and abs(ours["answer"] / peer["answer"] - 1) > 1e-5:
            raise SystemExit(f"{label}: the answers differ, {ours['answer']} and {peer['answer']}")
        cells = seconds(ours["cold"]), seconds(ours["warm"]), f"{ours['memory']:.2f} GB", against
        row(label, *cells, seconds(peer["warm"]), three_digits(ours["warm"] / peer["warm"]))
    ours = measure("forecast", n=100_000)
    cells = seconds(ours["cold"]), seconds(ours["warm"]), f"{ours['memory']:.2f} GB"
    row("Fit and forecast, 100,000 units", *cells, "", "", "")


def deaths(skin):
    for sizes in DEATH_SIZES:
        scaling(skin, sizes)


if __name__ == "__main__":
    sections = {
        f.__name__: f
        for f in (
            paper_table,
            peers,
            large,
            events,
            ratios,
            replicates,
            own_models,
            random_effects,
            trials_and_fleets,
            reading,
            processes,
            first_calls,
            studies,
            scaling,
            deaths,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; all by default")
    parser.add_argument("--skin", type=os.path.abspath, help="skin.csv, for the rows that use it")
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        child(arguments.child[0], json.loads(arguments.child[1]))
    else:
        for section in arguments.sections or sections:
            sections[section](arguments.skin)
