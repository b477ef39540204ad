"""What a task does: compute one chunk of a study's points, and write it to the store.

- `task`: the task itself, and the `Job` that all tasks of a run share.
- `batches`: the cutting of a chunk into batches, whose size follows the `pace` of the model.
- `sharing`: the sharing out of a chunk that proves far slower than was planned.
- `evaluation`: one batch of points through the model, with a result or a status for each.
- `watch`: the supervision of those calls, for a model that is slow or fails everywhere.
- `isolation` and `child`: the model in a process of its own, where it may crash or hang.
- `placement`: the choice of an executor for a run's tasks, and the check of its workers.
- `progress`: the progress bar.
"""
