//! The control socket's place in the state folder.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

pub const NAME: &str = "control.sock";
/// The size of `sun_path`, which ends in a NUL.
const ADDRESS_BYTES: usize = 108;

/// Calls `action` with a path to the socket that fits a socket address, however long `dir` is.
pub fn with_path<T>(dir: &Path, action: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    let path = dir.join(NAME);
    if path.as_os_str().len() < ADDRESS_BYTES {
        return action(&path);
    }
    let dir = File::open(dir)?;
    action(Path::new(&format!("/proc/self/fd/{}/{NAME}", dir.as_raw_fd())))
}
