//! Copying a LUN out to an image.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, IsTerminal, Seek, SeekFrom, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::fcntl::OFlag;
use target::api::{CHUNK, Client, Lun, LunName, Range, show_size};

use super::{Copied, Window, data_runs, progress, walk};
use crate::output::{Output, confirm};

#[derive(clap::Args)]
pub struct Dump {
    /// A LUN, or with @SNAPSHOT the LUN as a snapshot holds it
    #[arg(value_name = "POOL/VOL/LUN[@SNAPSHOT]")]
    name: LunName,
    /// A file, a block device or a pipe; - for standard output
    file: PathBuf,
    /// Dump a LUN that hosts are connected to, though their writes may tear the image
    #[arg(long)]
    force: bool,
    /// Do not ask before overwriting a file or device
    #[arg(long, short)]
    yes: bool,
}

struct Sink {
    file: File,
    /// For a regular file, which gets holes: its name until it is whole, and its name then.
    names: Option<(PathBuf, PathBuf)>,
    /// How far anything else has been written.
    at: u64,
}

impl Sink {
    fn stream(file: File) -> Result<Sink> {
        ensure!(!file.is_terminal(), "it is a terminal: give a file, or pipe the image on");
        Ok(Sink { file, names: None, at: 0 })
    }

    /// What is at `path` stays until the image is whole.
    fn draft(path: PathBuf, size: u64) -> Result<Sink> {
        let mut draft = path.clone().into_os_string();
        draft.push(format!(".partial-{}", std::process::id()));
        let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?;
        let sink = Sink { file, names: Some((draft.into(), path)), at: 0 };
        sink.file.set_len(size)?;
        Ok(sink)
    }

    /// Takes chunks in order. Gives how much of this one is not zeros.
    fn put(&mut self, offset: u64, bytes: &[u8]) -> io::Result<u64> {
        let runs = data_runs(bytes);
        if self.names.is_some() {
            for run in &runs {
                self.file.write_all_at(&bytes[run.clone()], offset + run.start as u64)?;
            }
        } else {
            while self.at < offset {
                let zeros = vec![0; (offset - self.at).min(CHUNK as u64) as usize];
                self.file.write_all(&zeros)?;
                self.at += zeros.len() as u64;
            }
            self.file.write_all(bytes)?;
            self.at += bytes.len() as u64;
        }
        Ok(runs.iter().map(|run| run.len() as u64).sum())
    }

    fn finish(mut self, size: u64) -> io::Result<()> {
        self.put(size, &[])?;
        match self.file.sync_all() {
            // A pipe has nothing to flush.
            Err(error) if error.kind() == ErrorKind::InvalidInput => {}
            flushed => flushed?,
        }
        let Some((draft, path)) = &self.names else { return Ok(()) };
        fs::rename(draft, path)?;
        File::open(path.parent().unwrap_or(path))?.sync_all()
    }
}

impl Drop for Sink {
    fn drop(&mut self) {
        // After the rename there is nothing to remove.
        self.names.iter().for_each(|(draft, _)| drop(fs::remove_file(draft)));
    }
}

impl Dump {
    pub fn run(self, client: &Client, output: Output) -> Result<()> {
        let lun = client.lun(&self.name)?;
        let (name, size) = (&lun.name, lun.size_bytes);
        let is_safe = self.force || name.snapshot.is_some();
        if let Some(session) = client.hosts()?.iter().find(|it| it.lun == *name && !is_safe) {
            bail!(
                "the host {:?} is connected to {name}, and its writes would tear the image: take \
                 a snapshot and dump {name}@NAME, or add --force",
                session.host
            );
        }
        let stdout = File::from(io::stdout().as_fd().try_clone_to_owned()?);
        let place = |file: io::Result<fs::Metadata>| file.ok().map(|it| (it.dev(), it.ino()));
        let piped = self.file == Path::new("-")
            || place(self.file.metadata()).is_some_and(|it| Some(it) == place(stdout.metadata()));
        let unwritable = || match piped {
            true => "cannot write to standard output".into(),
            false => format!("cannot write {:?}", self.file),
        };
        let sink = if piped { Sink::stream(stdout) } else { self.open(&lun) };
        let mut sink = sink.with_context(unwritable)?;

        let (bar, mut window, mut data_bytes) =
            (progress("dumping", Some(size))?, Window::new(), 0);
        let mut put = |(offset, bytes): (u64, Vec<u8>)| {
            data_bytes += sink.put(offset, &bytes).with_context(unwritable)?;
            bar.set_position(offset);
            anyhow::Ok(())
        };
        walk(client, (name, size), |range| {
            let end = range.offset + range.bytes;
            for offset in (range.offset..end).step_by(CHUNK) {
                let (client, name) = (client.clone(), name.clone());
                let chunk = Range { offset, bytes: (end - offset).min(CHUNK as u64) };
                let oldest = window.push(move || Ok((offset, client.read(&name, chunk)?)))?;
                oldest.map_or(Ok(()), &mut put)?;
            }
            Ok(true)
        })?;
        while let Some(chunk) = window.pop()? {
            put(chunk)?;
        }
        // As when a schedule has given a snapshot's name to a newer one.
        ensure!(client.lun(name)?.uuid == lun.uuid, "{name} was replaced while it was being read");
        sink.finish(size).with_context(unwritable)?;
        drop(bar);
        if piped {
            return Ok(());
        }
        output.report(&Copied { name: name.clone(), size_bytes: size, data_bytes }, |_| {
            format!(
                "Dumped {} from {name}, with {} of data.\n",
                show_size(size),
                show_size(data_bytes)
            )
        })
    }

    fn open(&self, lun: &Lun) -> Result<Sink> {
        let (path, size) = (&self.file, lun.size_bytes);
        let kind = match path.metadata() {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return Sink::draft(std::path::absolute(path)?, size);
            }
            found => found?.file_type(),
        };
        // On a block device, this fails if it is mounted or held.
        let alone = if kind.is_block_device() { OFlag::O_EXCL.bits() } else { 0 };
        let mut file = OpenOptions::new().write(true).custom_flags(alone).open(path)?;
        if !kind.is_file() && !kind.is_block_device() {
            return Sink::stream(file);
        }
        file.try_lock().map_err(|_| anyhow!("it is in use, perhaps as a pool's drive"))?;
        let len = file.seek(SeekFrom::End(0))?;
        file.rewind()?;
        ensure!(kind.is_file() || len >= size, "it has {len} bytes, and {} has {size}", lun.name);
        if len > 0 && !self.yes {
            confirm(&format!("this overwrites {path:?}"))?;
        }
        if kind.is_file() { Sink::draft(path.canonicalize()?, size) } else { Sink::stream(file) }
    }
}
