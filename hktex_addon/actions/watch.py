"""Hold on to an object across a job, during which the user can do anything."""

import bpy

from ..common import Refusal
from ..export.checks import edit_stamp
from ..protocol import (
    Kind,
)
from ..runner.jobs import Answer, Request, run_job
from ..runner.process import Task


class Watched:
    def __init__(self, obj: bpy.types.Object) -> None:
        self.name = self.label = obj.name
        self._id = obj.session_uid
        self._stamp = edit_stamp(obj)

    def present(self) -> bpy.types.Object:
        obj = next((other for other in bpy.data.objects if other.session_uid == self._id), None)
        if obj is None:
            raise Refusal("it was deleted during the job.")
        return obj

    def unchanged(self) -> bpy.types.Object:
        """Return the object, if the job's result still suits it."""
        obj = self.present()
        if obj.data.is_editmode or edit_stamp(obj) != self._stamp:
            raise Refusal("it was edited during the job, so nothing was applied. Start again.")
        return obj

    def run(self, kind: Kind, request: Request) -> Task[Answer]:
        """Run a job, and stop it as soon as the object is gone."""
        job = run_job(kind, request, self.label)
        try:
            while True:
                yield next(job)
                self.present()
        except StopIteration as done:
            return done.value
        finally:
            job.close()
