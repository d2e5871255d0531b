"""From a recording to finished tables: smoothing, streaming and checkpoints."""
