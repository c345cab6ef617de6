"""Public pretrained models: speed and agreement on real texts and photographs."""
