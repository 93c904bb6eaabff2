"""All that depends on the release of JAX or on the device: compilation, control flow, tracing, and workarounds."""
