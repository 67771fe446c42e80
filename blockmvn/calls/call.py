"""The way from a call's inputs to its result: check, identify, reuse or resume, run, deliver."""

import functools
import inspect
import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any, ParamSpec, TypeVar

from blockmvn import messages
from blockmvn.calls.guard import Watch, check_arguments, check_output
from blockmvn.calls.outputs import FileOutput, Output, output_at
from blockmvn.calls.request import Identity, Request
from blockmvn.engine import machine
from blockmvn.engine.dry_run import DryJob, DryRun
from blockmvn.engine.job import Job
from blockmvn.engine.options import Options, ProcessMemory
from blockmvn.engine.workspace import Workspace
from blockmvn.errors import BlockMVNError, InputError, StorageError
from blockmvn.formats.spool import ReadBudget, read_budget, reading_within
from blockmvn.futures import resolved
from blockmvn.storage.draft import Draft, draft_of
from blockmvn.storage.locations import Location, folder_at
from blockmvn.storage.result import Result

P = ParamSpec("P")
T = TypeVar("T")
Work = Callable[[Job], Result]

_current: ContextVar["Call"] = ContextVar("call")
current_call = _current.get


def public_call(function: Callable[P, T]) -> Callable[P, T]:
    """Runs a function that takes `**options`, and perhaps `out`, as the `current_call`.

    A method's defaults are its object's. Futures and delayed calls are replaced by what they give.
    """
    signature = inspect.signature(function)

    @functools.wraps(function)
    def wrapped(*arguments: P.args, **keywords: P.kwargs) -> T:
        bound = signature.bind(*arguments, **keywords)
        given = bound.arguments
        given.update({name: resolved(value, name) for name, value in given.items()})
        options = getattr(given.get("self"), "_options", Options()).updated(
            given.get("options", {})
        )
        if options.overwrite:
            check_arguments(given)
        with Call(options, given.get("out")).entered():
            return function(*bound.args, **bound.kwargs)

    return wrapped


@dataclass(frozen=True)
class Call:
    """A call's run options and `out`, and the order in which any result comes about."""

    options: Options
    out: Location | None = None
    dry: DryRun | None = field(default_factory=lambda: getattr(_current.get(None), "dry", None))
    """Where to record the work, in place of doing it. A call within a dry one is dry too."""

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Makes this the current call, to whose options the readers of files keep.

        Their spools go to a local `scratch`, else beside a local `out`, else where they did.
        """
        options, places = self.options, [self.options.scratch]
        if isinstance(self.out, str | os.PathLike) and "://" not in os.fspath(self.out):
            beside = os.path.dirname(os.path.abspath(os.path.expanduser(self.out)))
            places.append(beside if os.access(beside, os.W_OK) else None)
        scratch = next((x for x in places if x and "://" not in x), read_budget().scratch)
        taken = machine.resident() if isinstance(options.memory, ProcessMemory) else 0
        memory = options.memory or machine.default_memory()
        token = _current.set(self)
        try:
            with reading_within(ReadBudget(scratch, memory, taken, options.progress)):
                yield
        finally:
            _current.reset(token)

    def compute(self, request: Request, work: Callable[[Job], T]) -> T:
        """Run work that stores nothing, and so is never reused or resumed."""
        with _running(request), Job(self.options, Workspace(None, self.options.scratch)) as job:
            _begin(job, request)
            watch = Watch(request.inputs)
            try:
                found = work(job)
            except BaseException:
                if job.workspace.temporary:
                    job.workspace.temporary.remove()
                raise
            watch.confirm()
            return found

    def perform(
        self, request: Request, work: Work, *, group: bool = False, reuse: bool = False
    ) -> Result:
        """Run `work`, with its result at `out` or else in memory.

        A `group` of arrays goes to Zarr only. With `reuse`, a finished result of the same job is
        kept even under `overwrite`.
        """
        if self.out is None:
            return self.compute(request, work)
        out = output_at(self.out, group)
        with _running(request):
            if self.dry:
                with DryJob(self.options, self.dry) as job:
                    job.choose_tile(request.workload)
                    if isinstance(out, FileOutput):  # what is there already does not matter
                        out.prepare(job)
                    return work(job)
            return self._store(request, work, out, reuse)

    def _store(self, request: Request, work: Work, out: Output, reuse: bool) -> Result:
        options = self.options
        check_output(out.folder, out.name, request.inputs, options.overwrite)
        if options.scratch and f"{options.scratch}/".startswith(f"{out.folder}/"):
            raise InputError(f"`scratch` lies in the output {out.name}. Choose another folder.")
        out.occupied()  # what can never be replaced is refused before the inputs are hashed
        watch, identity = Watch(request.inputs), Identity(request, options)
        if not draft_of(out.folder).present() and (result := identity.reused(out, None, reuse)):
            return result
        draft, keep, failed = Draft(out.folder, out.name), True, False
        job: Job | None = None
        try:
            # Only with the lock is it certain that no other run is about to finish.
            if result := identity.reused(out, draft.state, reuse):
                keep = draft.state is not None and draft.state["job"] != result.job  # another's
                return result
            with Job(options, Workspace(draft, options.scratch)) as job:
                if draft.state and identity.resumes(draft.state, out.name):
                    _resume(job, request, draft.state["job"], out.name)
                else:
                    _begin(job, request)
                    scratch = folder_at(options.scratch) if options.scratch else None
                    draft.begin(identity.state(job), scratch)
                out.prepare(job)
                result = work(job)
            watch.confirm(identity.inputs)
            result = out.publish(job, draft, replace(result, job=identity.record(job)))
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


def _begin(job: Job, request: Request) -> None:
    job.choose_tile(request.workload)
    job.seed = request.seed or 0
    if request.draws_seed:
        job.seed = secrets.randbits(53)  # any JSON reader holds this many exactly
        messages.log.info(f"seed {job.seed} (drawn; pass it as the seed to repeat this sample)")


def _resume(job: Job, request: Request, earlier: dict[str, Any], name: str) -> None:
    job.resumed, job.seed = True, earlier.get("seed", 0)
    job.choose_tile(request.workload, earlier["tile"])
    messages.log.info(f"resuming {name}" + f" with seed {job.seed}" * request.random)
