"""Many runs at once: their rows on the host, and the chunks in which the devices advance them."""
