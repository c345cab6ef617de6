"""Text in, labels out: a tokenizer and a config.json around a graph that takes token ids."""
