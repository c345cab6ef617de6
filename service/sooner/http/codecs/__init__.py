"""Between bytes and requests or events: JSON, MessagePack, files, and the Open Inference Protocol."""
