"""Run a script in a process of its own that need not import the big libraries again, which takes a second."""

import multiprocessing
import os
import runpy
import sys
import warnings

LIBRARIES = ["momentctl", "matplotlib.pyplot", "matplotlib.backends.backend_agg", "pandas", "control"]
TIME_LIMIT = 200


def run(folder, script, *arguments):
    """Return what `script` prints in `folder`. It must succeed with no warning."""
    forks = "forkserver" in multiprocessing.get_all_start_methods()
    context = multiprocessing.get_context("forkserver" if forks else "spawn")
    if forks:
        context.set_forkserver_preload(LIBRARIES)
    process = context.Process(target=_main, args=(folder, [str(script), *map(str, arguments)], dict(os.environ)))
    process.start()
    try:
        process.join(TIME_LIMIT)
        assert process.exitcode is not None, f"{script} did not end within {TIME_LIMIT} s"
    finally:
        process.kill()
    errors = (folder / "stderr.txt").read_text("utf-8")
    assert process.exitcode == 0, errors
    assert errors == ""
    return (folder / "stdout.txt").read_text("utf-8")


def _main(folder, argv, environment):
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    for descriptor, name in ((1, "stdout.txt"), (2, "stderr.txt")):
        os.dup2(os.open(name, os.O_WRONLY | os.O_CREAT), descriptor)
    multiprocessing.set_start_method(None, force=True)
    warnings.simplefilter("error", RuntimeWarning)
    sys.argv = argv
    sys.path.insert(0, os.path.dirname(os.path.abspath(argv[0])))
    runpy.run_path(argv[0], run_name="__main__")
