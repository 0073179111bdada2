//! Manifests. The input is a file.

use crate::files;
use gemel_crds::{Manifest, Object, yaml};

pub fn samples() -> Vec<Vec<u8>> {
    let same = files("crds/tests/samples/same").into_iter().map(|(_, bytes)| bytes);
    same.chain(include_str!("../../../crds/tests/samples/units.yaml").split("---").map(Vec::from)).collect()
}

pub fn check(input: &[u8]) -> bool {
    let read = Manifest::parse(input);
    let said = read.as_ref().map_or_else(ToString::to_string, |read| read.warnings.concat());
    assert!(!said.contains(|letter: char| letter.is_control() && letter != '\n'), "{said:?} could steer a terminal");
    for object in read.iter().flat_map(|read| &read.objects) {
        let written = yaml::to_string(object).unwrap();
        assert_eq!(Object::parse_all(&written).unwrap(), std::slice::from_ref(object), "{written}");
    }
    read.is_ok()
}
