"""The command line in a real process, which meets a mishap at a chosen moment.

A moment is the number of changes that the process has made to files below a folder.
"""

import errno
import itertools
import multiprocessing
import os
import resource
import signal
import sys
import time

import dask
import psutil

from tests.cli.helpers import Run, run

DEADLINE = 300

_CHANGES = {"os.mkdir", "os.rename", "os.remove", "os.rmdir"}
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["tests.jobs.warm"])


class Job:
    """`mishap` is a signal, or "full" for a disk that takes no new file from that moment on."""

    def __init__(self, *words, folder=None, moment=None, mishap=signal.SIGKILL, largest_file=None):
        self._results, sender = _CONTEXT.Pipe(duplex=False)
        settings = (dask.config.get("coarsen", {}), dict(os.environ), largest_file)
        arguments = (sender, words, str(folder), moment, mishap, *settings)
        self.process = _CONTEXT.Process(target=_main, args=arguments, daemon=True)
        self.process.start()
        sender.close()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.process.kill()
        self.process.join()
        self._results.close()

    def wait(self):
        """Its status and what it printed. `moments` is then how many it had, if it lived to tell."""
        with self:
            assert self._results.poll(DEADLINE)
            try:
                done, self.moments = self._results.recv()
            except EOFError:
                self.process.join(DEADLINE)
                return Run(self.process.exitcode, "", "")
            return done

    def wait_until_stopped(self):
        give_up = time.monotonic() + DEADLINE
        while psutil.Process(self.process.pid).status() != psutil.STATUS_STOPPED:
            assert time.monotonic() < give_up
            time.sleep(0.01)

    def go_on(self):
        os.kill(self.process.pid, signal.SIGCONT)


def _main(sender, words, folder, moment, mishap, config, environment, largest_file):
    clock = itertools.count()

    def hook(event, arguments):
        writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        if not (writes or event in _CHANGES) or not str(arguments[0]).startswith(folder):
            return
        now = next(clock)
        if mishap == "full":
            if writes and now >= moment:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        elif now == moment:
            os.kill(os.getpid(), mishap)

    os.environ.update(environment)
    dask.config.set(coarsen=config)
    if largest_file is not None:
        resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))
    sys.addaudithook(hook)
    sender.send((run(*words), next(clock)))
