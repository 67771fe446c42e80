"""The life of a job: reuse a finished result, resume an unfinished one, or start afresh."""

import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Any, TypeVar

from blockmvn import messages
from blockmvn.calls.guard import Watch, check_output
from blockmvn.calls.outputs import Output
from blockmvn.calls.request import Description, Request
from blockmvn.engine.build import build
from blockmvn.engine.job import Job
from blockmvn.engine.options import Options
from blockmvn.engine.workspace import Workspace
from blockmvn.errors import BlockMVNError, InputError, StorageError
from blockmvn.storage.draft import SUFFIX, Draft, draft_of
from blockmvn.storage.locations import folder_at
from blockmvn.storage.result import Result

T = TypeVar("T")
Work = Callable[[Job], Result]


def perform(
    request: Request, work: Work, out: Output | None, options: Options, *, reuse: bool = False
) -> Result:
    """Run `work`, with its result at `out` or else in memory.

    With `reuse`, a finished result of the same job is kept even under `overwrite`.
    """
    if out is None:
        return run_unstored(request, work, options)
    with _running(request):
        return _StoredRun(request, out, options, reuse).perform(work)


def run_unstored(request: Request, work: Callable[[Job], T], options: Options) -> T:
    """Run work that stores nothing, and so cannot be resumed."""
    with _running(request), Job(options, Workspace(None, options.scratch)) as job:
        job.choose_tile(request.workload)
        job.seed = _seed(request)
        watch = Watch(request.inputs)
        try:
            found = work(job)
        except BaseException:
            if job.workspace.temporary:
                job.workspace.temporary.remove()
            raise
        watch.confirm()
        return found


@contextmanager
def _running(request: Request) -> Iterator[None]:
    for array in request.inputs.values():
        if array and array.warning:
            messages.warn(array.warning)
    try:
        yield
    except BlockMVNError:
        raise
    except OSError as error:
        where = f" at {error.filename}" if error.filename else ""
        raise StorageError(
            f"storage failed{where}: {error.strerror or error}. Nothing finished is lost: "
            "put that right, and the same command resumes."
        ) from error


def _seed(request: Request) -> int:
    if request.draws_seed:
        seed = secrets.randbits(53)  # any JSON reader holds this many exactly
        messages.log.info(f"seed {seed} (drawn; pass it as the seed to repeat this sample)")
        return seed
    return request.seed or 0


class _StoredRun:
    def __init__(self, request: Request, out: Output, options: Options, reuse: bool) -> None:
        self.request, self.out, self.options, self.reuse = request, out, options, reuse
        check_output(out.folder, out.name, request.inputs, options.overwrite)
        if options.scratch and f"{options.scratch}/".startswith(f"{out.folder}/"):
            raise InputError(f"`scratch` lies in the output {out.name}. Choose another folder.")
        out.occupied()  # what can never be replaced is refused before the inputs are hashed
        self.watch = Watch(request.inputs)
        self.described = request.describe()

    def perform(self, work: Work) -> Result:
        out = self.out
        if not draft_of(out.folder).present() and (result := self._finished(None)):
            return result
        draft, keep, failed = Draft(out.folder, out.name), True, False
        job: Job | None = None
        try:
            # Only with the lock is it certain that no other run is about to finish.
            if result := self._finished(draft.state):
                keep = draft.state is not None and draft.state["job"] != result.job  # another's
                return result
            with Job(self.options, Workspace(draft, self.options.scratch)) as job:
                self._begin(job, draft)
                out.prepare(job)
                result = work(job)
            self.watch.confirm(self.described)
            result = out.publish(job, draft, replace(result, job=self._record(job)))
            keep = False
            return result
        except BaseException as error:
            failed = True
            # Bad input has to change before it can work, and then what was computed is of no use.
            if job and job.tile:
                keep = not isinstance(error, InputError) if job.began else job.resumed
            raise
        finally:
            with suppress(OSError) if failed else nullcontext():  # the first error says more
                draft.close(keep=keep)

    def _record(self, job: Job) -> Description:
        seed = {"seed": job.seed} if self.request.random else {}
        return {**self.described, **seed, "tile": job.tile}

    def _finished(self, state: dict[str, Any] | None) -> Result | None:
        """The result at `out`, if it is this job's. Raises if it is another's and has to stay."""
        out, overwrite = self.out, self.options.overwrite
        if not out.occupied() or (overwrite and not self.reuse):
            return None
        try:
            return self._reused(state)
        except StorageError:
            if overwrite:
                return None
            raise

    def _reused(self, state: dict[str, Any] | None) -> Result | None:
        out, overwrite = self.out, self.options.overwrite
        if earlier := out.job():
            why = self.request.difference(self.described, earlier, self.options.tile)
        else:
            why = "where it came from is not known"
        # A run that was killed while it cleaned up has left the seed that it drew.
        if not why and self.request.draws_seed and not (state and state["job"] == earlier):
            why = "without a seed, each run differs"
        if why and overwrite:
            return None
        if why:
            raise InputError(
                f"{out.name} already exists, and {why}. Choose another output, or replace it with "
                "`overwrite`."
            )
        result = out.open()
        messages.log.info(f"{out.name} is already there, from the same job: nothing to do")
        return result

    def _resumes(self, state: dict[str, Any]) -> bool:
        """Whether to continue an unfinished job. Raises if it is another, and has to stay."""
        earlier, name = state["job"], self.out.name
        if state.get("build") != build():
            why = "another version of blockmvn started it, and only that one can finish it"
        elif None in earlier["inputs"].values():
            return False
        else:
            why = self.request.difference(self.described, earlier, self.options.tile)
        if not why and self.request.draws_seed and not state["drawn"]:
            why = f"it was started with seed={earlier['seed']}"
        if self.options.overwrite:
            return not why and state["overwrite"]
        if why:
            raise InputError(
                f"cannot resume the unfinished {name}: {why}. Start afresh with `overwrite`, or "
                f"delete {name}{SUFFIX}."
            )
        return True

    def _begin(self, job: Job, draft: Draft) -> None:
        request, options = self.request, self.options
        if draft.state and self._resumes(draft.state):
            job.resumed = True
            job.choose_tile(request.workload, draft.state["job"]["tile"])
            job.seed = draft.state["job"].get("seed", 0)
            drawn = f" with seed {job.seed}" if request.random else ""
            messages.log.info(f"resuming {self.out.name}{drawn}")
            return
        job.choose_tile(request.workload)
        job.seed = _seed(request)
        state = {
            "build": build(),
            "job": self._record(job),
            "overwrite": options.overwrite,
            "drawn": request.seed is None,
        }
        draft.begin(state, folder_at(options.scratch) if options.scratch else None)
