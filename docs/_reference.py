"""The reference's pages, one for each job."""

import inspect
import operator

import lal_jax as lal

# A package's name stands for the rest of its names, file by file.
JOBS = {
    "Tuning": "tune Search select Selection NamedSelection sweep "
    "grid random_grid join static Static table group",
    "Validating": "check_coverage CoverageCheck study Study performance monte_carlo Estimate",
    "Watching training": "watch training.Tracker training.latest training.report training.MonitorReport "
    "training.monitor training.MonitorState training LossBuffer",
    "Limits and curves": "limit curve Curve exceedance rank miscoverage min_calibration_size lower_limit "
    "two_sided_limits band Band cluster_limit weighted_limit",
    "Modified costs": "least_squares.tune least_squares.interval least_squares.fit least_squares",
    "Kernel sets": "density.fit density.tune density.KernelModel density.fit_neighbors density",
    "Means and risks": "mean_limit cvar_limit risk.certify risk.Certificate risk",
    "Streams": "online.detect_drift online",
    "Intervals and label sets": "conformal.fit_intervals conformal.fit_label_sets conformal",
    "Scores": "scores.squared_error scores.absolute_error scores.log_categorical scores.zero_one scores",
    "Comparing models": "resampling.bootstrap resampling.Bootstrap resampling.paired_test resampling",
    "Trials": "trial.plan trial.Plan trial.evaluate trial.Result trial",
    "Plots": "plot.curve plot.tuning plot.study plot.history plot",
    "Settings": "pure_xla UsageWarning",
}


def find(name):
    return operator.attrgetter(name)(lal)


def names_of(job):
    names = []
    for name in JOBS[job].split():
        if name in lal._SUBPACKAGES:
            rest = (f"{name}.{own}" for own in find(name).__all__)
            names += sorted(rest, key=lambda x: (find(x).__module__, inspect.isclass(find(x))))
        else:
            names.append(name)
    return list(dict.fromkeys(names))


def methods_of(cls):
    """Ours alone, without what a tuple or a Flax module brings."""
    own = (vars(base) for base in cls.__mro__ if base.__module__.startswith("lal_jax"))
    members = {name: member for base in own for name, member in base.items() if not name.startswith("_")}
    return [
        name for name, x in members.items() if inspect.isfunction(x) or isinstance(x, property | classmethod)
    ]


def write_pages(folder):
    folder.mkdir(exist_ok=True)
    first_paths, pages = {}, {}
    for job, listed in JOBS.items():
        lines = [job, "=" * len(job), ""]
        for package in (name for name in listed.split() if name in lal._SUBPACKAGES):
            lines += [f".. automodule:: lal_jax.{package}", ""]
        for name in names_of(job):
            thing, path = find(name), f"lal_jax.{name}"
            lines += [f".. currentmodule:: {path.rpartition('.')[0]}", ""]
            if (first := first_paths.setdefault(thing, path)) != path:
                lines += [f".. py:class:: {thing.__name__}", "", f"   The same as :class:`{first}`.", ""]
                continue
            lines.append(f".. auto{'class' if inspect.isclass(thing) else 'function'}:: {path}")
            if inspect.isclass(thing) and (methods := methods_of(thing)):
                lines += [
                    f"   :members: {', '.join(methods)}",
                    "   :member-order: bysource",
                    "   :inherited-members:",
                ]
            lines.append("")
        pages[f"{job.lower().replace(' ', '-')}.rst"] = "\n".join(lines)
    for stale in folder.glob("*.rst"):
        stale.unlink()
    for name, text in pages.items():
        (folder / name).write_text(text)
