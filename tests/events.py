"""Reads a run's folder as TensorBoard does."""

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator


def read(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0, "images": 0, "histograms": 0}).Reload()


def series(folder, tag):
    return [(event.step, event.value) for event in read(folder).Scalars(tag)]
