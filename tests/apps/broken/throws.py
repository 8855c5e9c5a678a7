raise RuntimeError("this release is broken")
