"""The shapes that the OpenAPI document shows. Arrays never pass through them: that would cost more than the model."""
