//! What lies where in a local directory.
//!
//! | Path | Holds |
//! |---|---|
//! | `gemel.json` | the version of this layout |
//! | `objects/` | each object with its record, loss reports, and the removals that deleted groups still owe |
//! | `sites/SITE/` | `volumes/PAIR.img`, `journals/GROUP/`, `shadows/SHADOW/` and `structures/STRUCTURE/` |
//! | `secrets/NAME/` | what a Secret would hold, with a file for each key |
//! | `run/` | pid files, sockets, ports and certificates, which last until `down` |
//! | `logs/` | one log for each process |

use super::durable::{make_folder, read, remove, replace};
use super::{Error, at};
use gemel_crds::KindName;
use serde::{Deserialize, Serialize};
use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use tokio::net::{UnixListener, UnixStream};

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Marker {
    format: u32,
}

/// A local directory, by its absolute path.
#[derive(Clone, Debug)]
pub struct Dir(PathBuf);

impl Dir {
    /// Opens `path`, and first makes it a local directory if it is none.
    pub fn create(path: &Path) -> Result<Self, Error> {
        make_folder(path)?;
        // Another command may be doing the same.
        let _turn = File::open(path).and_then(|folder| folder.lock().map(|()| folder)).map_err(at(path))?;
        let marker = path.join("gemel.json");
        if !marker.exists() {
            // `down` deletes `run`, and the others would be taken for Gemel's.
            let in_use = |folder: &&str| fs::read_dir(path.join(folder)).is_ok_and(|mut files| files.next().is_some());
            if let Some(folder) = ["run", "logs", "objects"].into_iter().find(in_use) {
                let path = path.join(folder);
                return Err(Error::Refused(format!("{} is not Gemel's; choose another directory", path.display())));
            }
            replace(&marker, &Marker { format: FORMAT })?;
        }
        let dir = Self::open(path)?;
        [dir.run(), dir.0.join("logs")].iter().try_for_each(|folder| make_folder(folder))?;
        Ok(dir)
    }

    pub fn open(path: &Path) -> Result<Self, Error> {
        match read(&path.join("gemel.json"))? {
            None => Err(Error::NotRunning(path.display().to_string())),
            Some(Marker { format: FORMAT }) => Ok(Self(path.canonicalize().map_err(at(path))?)),
            Some(Marker { format }) => Err(Error::Refused(format!(
                "{} has format {format}, and this release reads only format {FORMAT}",
                path.display()
            ))),
        }
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub(super) fn run(&self) -> PathBuf {
        self.0.join("run")
    }

    pub fn pid_file(&self, process: &str) -> PathBuf {
        self.run().join(format!("{process}.pid"))
    }

    pub(super) fn socket(&self, process: &str) -> PathBuf {
        self.run().join(format!("{process}.sock"))
    }

    /// Where the supervisor serves the page.
    pub fn page_socket(&self) -> PathBuf {
        self.socket("page")
    }

    pub fn nbd_socket(&self) -> PathBuf {
        self.0.join("nbd.sock")
    }

    pub fn log(&self, process: &str) -> PathBuf {
        self.0.join(format!("logs/{process}.log"))
    }

    /// The last line of a process's log, which says why it gave up.
    pub fn last_words(&self, process: &str) -> String {
        let log = fs::read(self.log(process)).unwrap_or_default();
        String::from_utf8_lossy(&log).lines().rfind(|line| !line.trim().is_empty()).unwrap_or_default().into()
    }

    /// Opens a process's log to append to it. A long one is first set aside, in place of the one before.
    pub fn open_log(&self, process: &str) -> Result<File, Error> {
        let path = self.log(process);
        if fs::metadata(&path).is_ok_and(|log| log.len() > 8 << 20) {
            fs::rename(&path, path.with_extension("log.old")).map_err(at(&path))?;
        }
        File::options().append(true).create(true).open(&path).map_err(at(&path))
    }

    /// The folder with the certificate of `role`, such as `binder`, in a group or structure.
    pub fn credentials(&self, role: &str, group: &str) -> PathBuf {
        self.run().join(format!("tls/{role}-{group}"))
    }

    pub(super) fn volumes(&self, site: &str) -> PathBuf {
        self.0.join(format!("sites/{site}/volumes"))
    }

    /// Whether a file here can be this long. Linux refuses to seek past a filesystem's limit.
    pub(super) fn holds_files_of(&self, bytes: u64) -> bool {
        let sought = File::open(self.0.join("gemel.json")).and_then(|mut file| file.seek(SeekFrom::Start(bytes)));
        !sought.is_err_and(|error| error.kind() == ErrorKind::InvalidInput)
    }

    pub(super) fn journal(&self, site: &str, group: &str) -> PathBuf {
        self.0.join(format!("sites/{site}/journals/{group}"))
    }

    pub(super) fn shadow(&self, site: &str, shadow: &str) -> PathBuf {
        self.0.join(format!("sites/{site}/shadows/{shadow}"))
    }

    pub(super) fn structure_log(&self, site: &str, structure: &str) -> PathBuf {
        self.0.join(format!("sites/{site}/structures/{structure}"))
    }

    /// The folder that stands for a Secret.
    pub fn secret(&self, name: &str) -> PathBuf {
        self.0.join("secrets").join(name)
    }

    pub(super) fn objects(&self, kind: KindName) -> PathBuf {
        self.0.join("objects").join(kind.plural())
    }

    pub(super) fn object(&self, kind: KindName, name: &str) -> PathBuf {
        self.objects(kind).join(format!("{name}.json"))
    }

    pub(super) fn loss(&self, plan: &str) -> PathBuf {
        self.0.join(format!("objects/losses/{plan}.json"))
    }

    pub(super) fn remains(&self, group: &str) -> PathBuf {
        self.0.join(format!("objects/remains/{group}.json"))
    }

    /// Listens on `socket`, for this user alone. The caller's pid file shows that nobody else does.
    pub fn listen(socket: &Path) -> Result<UnixListener, Error> {
        remove(socket)?;
        let (_folder, short) = shorten(socket).map_err(at(socket))?;
        let listener = UnixListener::bind(short).map_err(at(socket))?;
        fs::set_permissions(socket, Permissions::from_mode(0o600)).map_err(at(socket))?;
        Ok(listener)
    }

    pub async fn connect(socket: &Path) -> io::Result<UnixStream> {
        let (_folder, short) = shorten(socket)?;
        UnixStream::connect(short).await
    }
}

/// A socket's address holds about a hundred bytes, so a longer path goes through a descriptor of its folder.
fn shorten(socket: &Path) -> io::Result<(Option<File>, PathBuf)> {
    match (socket.parent(), socket.file_name()) {
        (Some(folder), Some(name)) if socket.as_os_str().len() > 100 => {
            let folder = File::open(folder)?;
            let short = Path::new(&format!("/proc/self/fd/{}", folder.as_raw_fd())).join(name);
            Ok((Some(folder), short))
        }
        _ => Ok((None, socket.into())),
    }
}
