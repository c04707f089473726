"""Run a task behind an operator: in the background from the interface, to its end from a script."""

import time
import traceback
from dataclasses import dataclass
from typing import Any

import bpy

from ..common import Caution, Headline, NeedsAppliedCopy, Refusal
from ..runner.process import Process, Result, Step, Task

POLL_SECONDS = 0.1
BLOCKING_POLL_SECONDS = 0.02


@dataclass
class Status:
    """The status is what the panels show: the one running task, and how the last one ended."""

    task: Task[list[str]] | None = None
    process: Process | Step | None = None
    message: str = ""
    failed: bool = False
    survives_undo: bool = False
    # The objects of which the panel offers to convert copies; an empty list means the selected ones.
    offered: list[str] | None = None

    def stop(self, reason: str) -> None:
        """Cancel the running task, if there is one."""
        task, self.task, self.process = self.task, None, None
        if task is not None:
            task.close()
            self.end(f"{reason} Nothing was changed.", failed=False)

    def end(self, message: str, failed: bool) -> None:
        self.task = None
        self.process = None
        self.message = message
        self.failed = failed
        self.offered = None
        redraw()


status = Status()


def redraw() -> None:
    """Redraw the panels alone: a whole viewport would render again at every tick."""
    for window in bpy.context.window_manager.windows:
        for area in window.screen.areas:
            for region in area.regions:
                if (area.type, region.type) in (("VIEW_3D", "UI"), ("PREFERENCES", "WINDOW")):
                    region.tag_redraw()


def finish(task: Task[Result]) -> Result:
    """Block until a task has ended."""
    try:
        while True:
            if isinstance(next(task), Process):
                time.sleep(BLOCKING_POLL_SECONDS)
    except StopIteration as done:
        return done.value
    finally:
        task.close()


class Guarded:
    """This operator's button says why it is disabled, and its refusals become error reports."""

    bl_options = {"UNDO"}
    report: Any
    poll_message_set: Any

    @classmethod
    def obstacle(cls, context: bpy.types.Context) -> str | None:
        return None

    @classmethod
    def poll(cls, context: bpy.types.Context) -> bool:
        try:
            reason = "Another HKTex job is running" if status.task else cls.obstacle(context)
        except Refusal as refusal:
            reason = str(refusal)
        if reason:
            cls.poll_message_set(reason)
        return not reason

    def act(self, context: bpy.types.Context) -> list[str]:
        """Do the work, and return lines for the user."""
        raise NotImplementedError

    def succeed(self, lines: list[str]) -> set[str]:
        cautions = [line for line in lines if isinstance(line, Caution)]
        headlines = [line for line in lines if isinstance(line, Headline)]
        status.end("\n".join([*headlines, *cautions]), failed=False)
        status.offered = [line.offers_copy_of for line in cautions if line.offers_copy_of] or None
        # The status bar shows the last report.
        for line in sorted(lines, key=lambda line: line in cautions):
            self.report({"WARNING" if line in cautions else "INFO"}, line)
        return {"FINISHED"}

    def fail(self, refusal: Refusal | str) -> set[str]:
        message = str(refusal)
        status.end(message, failed=True)
        status.offered = [] if isinstance(refusal, NeedsAppliedCopy) else None
        self.report({"ERROR"}, message)
        return {"CANCELLED"}

    def execute(self, context: bpy.types.Context) -> set[str]:
        try:
            return self.succeed(self.act(context))
        except Refusal as refusal:
            return self.fail(refusal)


class Job(Guarded):
    """This operator waits for the backend. Only a call that came through `invoke` returns early."""

    options: Any
    properties: Any
    # True for work that has nothing to do with the scene.
    survives_undo = False

    def task(self, context: bpy.types.Context) -> Task[list[str]]:
        raise NotImplementedError

    def act(self, context: bpy.types.Context) -> list[str]:
        return finish(self.task(context))

    def invoke(self, context: bpy.types.Context, event: bpy.types.Event) -> set[str]:
        return self.execute(context)

    def execute(self, context: bpy.types.Context) -> set[str]:
        if bpy.app.background or context.window is None or not self.options.is_invoke:
            return super().execute(context)
        self._task = status.task = self.task(context)
        status.survives_undo = self.survives_undo
        outcome = self._advance()
        if outcome is None:
            self._timer = context.window_manager.event_timer_add(
                POLL_SECONDS, window=context.window
            )
            context.window_manager.modal_handler_add(self)
        return outcome or {"RUNNING_MODAL"}

    def _advance(self) -> set[str] | None:
        try:
            status.process = next(self._task)
        except StopIteration as done:
            return self.succeed(done.value)
        except Refusal as refusal:
            return self.fail(refusal)
        except Exception as error:
            traceback.print_exc()
            return self.fail(f"HKTex failed unexpectedly: {error}. The console has the details.")
        redraw()
        return None

    def modal(self, context: bpy.types.Context, event: bpy.types.Event) -> set[str]:
        escaped = event.type == "ESC" and event.value == "PRESS"
        if escaped and status.task is self._task:
            status.stop("Cancelled.")
        if status.task is not self._task:
            outcome: set[str] | None = {"CANCELLED"}
        else:
            outcome = self._advance() if event.type == "TIMER" else None
        if outcome is not None:
            context.window_manager.event_timer_remove(self._timer)
        return outcome or {"RUNNING_MODAL" if isinstance(status.process, Step) else "PASS_THROUGH"}

    def cancel(self, context: bpy.types.Context) -> None:
        """End the task. Blender calls this when it closes the window or the file, and when a dialog
        is dismissed.
        """
        if hasattr(self, "_timer"):
            context.window_manager.event_timer_remove(self._timer)
            if status.task is self._task:
                status.stop("The job was cancelled because its window or file was closed.")
