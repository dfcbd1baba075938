//! The state folder: its lock, and the list of known pools and their drives.
//!
//! The list only says where to look. Labels say what a drive is, and pools hold all the rest.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use raid::DriveState;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::patiently;
use crate::api::{Code, Error};

const LIST: &str = "drives.json";
const VERSION: u32 = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Known {
    version: u32,
    pub pools: Vec<KnownPool>,
    /// Set from before the demo's files are made until its LUNs are exported.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub demo_unfinished: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct KnownPool {
    pub name: String,
    /// A pool is listed before its labels are written, and gets its UUID before anyone may use it.
    pub uuid: Option<Uuid>,
    pub drives: Vec<KnownDrive>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct KnownDrive {
    /// Relative for a file in the state folder, so that a copy of the folder uses its own files.
    path: PathBuf,
    pub block_device: bool,
}

/// The state folder, which is locked for as long as this lives.
pub struct Folder {
    path: PathBuf,
    handle: File,
    known: Known,
}

impl Folder {
    pub async fn open(dir: &Path) -> Result<Folder, Error> {
        let failed = |error: io::Error| {
            Code::Failed
                .error(format!("cannot use the folder {dir:?}: {error}; choose another with --dir"))
        };
        let path = create_durably(dir).map_err(failed)?;
        let handle = File::open(&path).map_err(failed)?;
        patiently(async || match handle.try_lock() {
            Ok(()) => Ok(()),
            Err(TryLockError::WouldBlock) => Err(Code::InUse.error(format!(
                "another server is running on {dir:?}: stop it, or choose another folder with --dir"
            ))),
            Err(TryLockError::Error(error)) => Err(failed(error)),
        })
        .await?;
        let known = read(&path.join(LIST)).map_err(|cause| {
            Code::Failed.error(format!(
                "cannot read the list of drives {:?}: {cause}; mend or restore it. The pools are \
                 untouched",
                path.join(LIST)
            ))
        })?;
        Ok(Folder { path, handle, known })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    fn list_path(&self) -> PathBuf {
        self.path.join(LIST)
    }

    pub fn known(&self) -> &Known {
        &self.known
    }

    pub fn pool(&self, name: &str) -> Option<&KnownPool> {
        self.known.pools.iter().find(|pool| pool.name == name)
    }

    pub fn locate(&self, drive: &KnownDrive) -> PathBuf {
        self.path.join(&drive.path)
    }

    pub fn describe(&self, path: &Path) -> KnownDrive {
        KnownDrive {
            path: path.strip_prefix(&self.path).unwrap_or(path).into(),
            block_device: path.metadata().is_ok_and(|file| file.file_type().is_block_device()),
        }
    }

    /// Adds a pool, or replaces the one of its name.
    pub fn remember(&mut self, pool: KnownPool) -> Result<(), Error> {
        self.update(|known| match known.pools.iter_mut().find(|old| old.name == pool.name) {
            Some(old) => *old = pool,
            None => known.pools.push(pool),
        })
    }

    /// Adds a place to look for a pool's drives. Do it before the drive there gets a label.
    pub fn add_place(&mut self, name: &str, path: &Path) -> Result<(), Error> {
        let drive = self.describe(path);
        self.update(|known| {
            for pool in known.pools.iter_mut().filter(|pool| pool.name == name) {
                if !pool.drives.iter().any(|listed| listed.path == drive.path) {
                    pool.drives.push(drive.clone());
                }
            }
        })
    }

    /// Lists an open pool's drives and spares, and no former ones. The missing keep their entries,
    /// since the paths in the labels may be another machine's or another folder's.
    pub fn follow(&mut self, array: &raid::Array) -> Result<(), Error> {
        let status = array.status();
        let members = status.drives.iter().map(|it| (&it.path, it.state != DriveState::Missing));
        let all = members.chain(status.spares.iter().map(|it| (&it.path, it.present)));
        let all: Vec<(&Path, bool)> = all.map(|(path, found)| (path.as_ref(), found)).collect();
        let mut before = self.pool(array.name()).map(|it| it.drives.clone()).unwrap_or_default();
        let mut drives = Vec::new();
        for &(path, found) in &all {
            match before.iter().position(|drive| self.locate(drive) == path) {
                Some(at) => drives.push(before.remove(at)),
                None if found => drives.push(self.describe(path)),
                None => {}
            }
        }
        drives.extend(before.into_iter().take(all.len() - drives.len()));
        self.remember(KnownPool { name: array.name().into(), uuid: Some(array.uuid()), drives })
    }

    pub fn forget(&mut self, name: &str) -> Result<(), Error> {
        self.update(|known| known.pools.retain(|pool| pool.name != name))
    }

    /// Changes the list, atomically and durably.
    pub fn update(&mut self, change: impl FnOnce(&mut Known)) -> Result<(), Error> {
        let mut known = self.known.clone();
        change(&mut known);
        if known != self.known {
            self.write(&known).map_err(|error| {
                Code::Failed.error(format!("cannot write {:?}: {error}", self.list_path()))
            })?;
            self.known = known;
        }
        Ok(())
    }

    fn write(&self, known: &Known) -> io::Result<()> {
        let draft = self.list_path().with_extension("new");
        let mut file =
            OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        file.write_all((serde_json::to_string_pretty(known)? + "\n").as_bytes())?;
        file.sync_all()?;
        fs::rename(draft, self.list_path())?;
        self.handle.sync_all()
    }
}

fn read(path: &Path) -> Result<Known, Box<dyn std::error::Error>> {
    let known: Known = match fs::read_to_string(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            Known { version: VERSION, pools: Vec::new(), demo_unfinished: false }
        }
        text => serde_json::from_str(text?.trim_start_matches('\u{feff}'))?,
    };
    if known.version != VERSION {
        return Err(
            format!("it has version {}, and this program reads {VERSION}", known.version).into()
        );
    }
    for (index, pool) in known.pools.iter().enumerate() {
        let same = |other: &KnownPool| {
            other.name == pool.name || (pool.uuid.is_some() && other.uuid == pool.uuid)
        };
        if known.pools[..index].iter().any(same) {
            return Err(format!("it lists the pool {:?} twice", pool.name).into());
        }
    }
    Ok(known)
}

/// Makes a private folder and its parents so that they survive a power cut, and gives its real path.
pub fn create_durably(dir: &Path) -> io::Result<PathBuf> {
    let dir = std::path::absolute(dir)?;
    let missing = dir.ancestors().take_while(|path| !path.exists()).count();
    DirBuilder::new().recursive(true).mode(0o700).create(&dir)?;
    for parent in dir.ancestors().skip(1).take(missing) {
        File::open(parent)?.sync_all()?;
    }
    dir.canonicalize()
}
