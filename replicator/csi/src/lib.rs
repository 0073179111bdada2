//! The CSI node plugin: bound volumes as loop devices over FUSE.
