//! Reading the files that `-f` names.

use anyhow::{Context, Result, ensure};
use gemel_crds::{Manifest, Object};
use std::collections::{BTreeMap, btree_map::Entry};
use std::io::{Read, stdin};
use std::path::{Path, PathBuf};
use std::{fs, os::unix::ffi::OsStrExt};

/// The objects in `paths`, all valid. As with kubectl, a folder stands for its manifests and `-` for standard input.
pub fn read(paths: &[PathBuf]) -> Result<Vec<Object>> {
    let (mut objects, mut places) = (Vec::new(), BTreeMap::new());
    for path in paths.iter().flat_map(|path| split_at_commas(path)) {
        for file in files(&path).with_context(|| path.display().to_string())? {
            let warn = |warning: &str| tell!("warning: {}: {warning}", file.display());
            let manifest = parse(&file).with_context(|| file.display().to_string())?;
            manifest.warnings.iter().for_each(|warning| warn(warning));
            for object in manifest.objects {
                match places.entry((object.kind(), object.metadata().namespace.clone(), object.name())) {
                    Entry::Vacant(place) => {
                        place.insert(objects.len());
                        objects.push(object);
                    }
                    Entry::Occupied(place) => {
                        warn(&format!("{} {:?} is given again, which replaces it", object.kind(), object.name()));
                        objects[*place.get()] = object;
                    }
                }
            }
        }
    }
    let named: Vec<_> = paths.iter().map(|path| path.display().to_string()).collect();
    ensure!(paths.is_empty() || !objects.is_empty(), "{} holds no objects of Gemel's", named.join(","));
    Ok(objects)
}

fn split_at_commas(path: &Path) -> Vec<PathBuf> {
    match path.to_str() {
        Some(list) if !path.exists() => list.split(',').map(PathBuf::from).collect(),
        _ => vec![path.into()],
    }
}

fn files(path: &Path) -> Result<Vec<PathBuf>> {
    if !path.is_dir() || path == "-" {
        return Ok(vec![path.into()]);
    }
    let mut files = fs::read_dir(path)?.map(|file| Ok(file?.path())).collect::<Result<Vec<_>>>()?;
    let ends_with = |file: &Path, ending: &str| file.as_os_str().as_bytes().ends_with(ending.as_bytes());
    files.retain(|file| [".yaml", ".yml", ".json"].iter().any(|ending| ends_with(file, ending)) && !file.is_dir());
    ensure!(!files.is_empty(), "the folder has no file that ends in .yaml, .yml or .json");
    files.sort();
    Ok(files)
}

fn parse(file: &Path) -> Result<Manifest> {
    let source: Box<dyn Read> = if file == "-" { Box::new(stdin()) } else { Box::new(fs::File::open(file)?) };
    let mut bytes = Vec::new();
    source.take(Manifest::MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    Ok(Manifest::parse(&bytes)?)
}
