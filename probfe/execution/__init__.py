"""The only caller of models: batches, the cache, failed runs and progress."""
