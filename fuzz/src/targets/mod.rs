//! One target for each parser.

mod frame;
mod fuse;
mod journal;
mod manifest;
mod message;
mod nbd;
mod resp;

use crate::Target;

pub const TARGETS: [Target; 8] = [
    Target { name: "frame", samples: frame::samples, check: frame::check },
    Target { name: "message", samples: message::samples, check: message::check },
    Target { name: "journal", samples: journal::entry_samples, check: journal::check_entries },
    Target { name: "damage", samples: journal::damage_samples, check: journal::check_damage },
    Target { name: "nbd", samples: nbd::samples, check: nbd::check },
    Target { name: "resp", samples: resp::samples, check: resp::check },
    Target { name: "fuse", samples: fuse::samples, check: fuse::check },
    Target { name: "manifest", samples: manifest::samples, check: manifest::check },
];
