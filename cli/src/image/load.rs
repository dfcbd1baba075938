//! Copying an image into a LUN.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use nix::errno::Errno;
use nix::unistd::{Whence, lseek};
use poller::PAGE_SIZE;
use target::api::{
    CHUNK, Client, ClientError, Code, Lun, LunName, NewLun, Range, Resize, show_size,
};

use super::{Copied, Window, data_runs, foreign, progress, walk};
use crate::lun::{block_size_parser, lun_size};
use crate::output::{Output, confirm};

const BLOCK: u64 = PAGE_SIZE as u64;
/// Of a new LUN for a pipe. It doubles as needed, and is cut to the image at the end.
const FIRST_SIZE: u64 = 16 << 20;

#[derive(clap::Args)]
pub struct Load {
    #[arg(value_name = "POOL/VOL/LUN")]
    name: LunName,
    /// A raw image, a block device or a pipe; - for standard input
    file: PathBuf,
    /// The size of a new LUN [default: the image's]
    #[arg(long, value_parser = lun_size)]
    size: Option<u64>,
    /// The block size of a new LUN, which partition tables depend on [default: 512]
    #[arg(long, value_name = "BYTES", value_parser = block_size_parser())]
    block_size: Option<u32>,
    /// Take the bytes as they are, even if they look like qcow2 or another format
    #[arg(long)]
    raw: bool,
    /// Do not ask before replacing what the LUN holds
    #[arg(long, short)]
    yes: bool,
}

struct Source {
    file: File,
    /// A pipe has none.
    len: Option<u64>,
    at: u64,
}

impl Source {
    fn new(mut file: File) -> Result<Source> {
        ensure!(!file.is_terminal(), "it is a terminal: give a file, or pipe an image in");
        let kind = file.metadata()?.file_type();
        let mut len = None;
        if (kind.is_file() || kind.is_block_device()) && file.stream_position()? == 0 {
            len = Some(file.seek(SeekFrom::End(0))?);
            file.rewind()?;
        }
        Ok(Source { file, len, at: 0 })
    }

    /// The next chunk, and its offset. It is empty at the end.
    fn read(&mut self) -> io::Result<(u64, Vec<u8>)> {
        let (offset, mut bytes) = (self.at, Vec::with_capacity(CHUNK));
        self.at += (&self.file).take(CHUNK as u64).read_to_end(&mut bytes)? as u64;
        Ok((offset, bytes))
    }

    /// Moves on to where a file next has data, if its file system can tell.
    fn skip_hole(&mut self) -> io::Result<()> {
        let Some(len) = self.len.filter(|len| self.at < *len) else { return Ok(()) };
        self.at = match lseek(&self.file, self.at as i64, Whence::SeekData) {
            Ok(data) => data as u64 / BLOCK * BLOCK,
            Err(Errno::ENXIO) => len,
            Err(_) => self.at,
        };
        self.file.seek(SeekFrom::Start(self.at)).map(drop)
    }
}

impl Load {
    pub fn run(self, client: &Client, output: Output) -> Result<()> {
        let name = &self.name;
        name.check_live()?;
        let path = Some(self.file.as_path()).filter(|path| path.as_os_str() != "-");
        let open = || {
            let stdin = || io::stdin().as_fd().try_clone_to_owned().map(File::from);
            let mut source = Source::new(path.map_or_else(stdin, File::open)?)?;
            let (_, head) = source.read()?;
            // As from a pipe whose other end has failed.
            ensure!(!head.is_empty(), "it is empty");
            Ok((source, head))
        };
        let (source, head) = open().with_context(|| self.unreadable())?;
        let saved = path.filter(|_| source.len.is_some());
        if let Some(advice) = foreign::advice(&head, saved, name).filter(|_| !self.raw) {
            bail!("{advice}\nTo store the file itself, add --raw.");
        }
        let (lun, is_new) = match client.lun(name) {
            Ok(lun) => (self.vet(client, lun, source.len)?, false),
            Err(ClientError::Refused(error)) if error.code == Code::NotFound => {
                (self.create(client, source.len)?, true)
            }
            Err(error) => return Err(error.into()),
        };
        let elastic = is_new && self.size.or(source.len).is_none();
        client.unmap(name, Range { offset: 0, bytes: lun.size_bytes })?;
        let copied = self.copy(client, source, head, (lun.size_bytes, elastic)).with_context(
            || match is_new && client.delete_lun(name).is_ok() {
                true => format!("{name} was not made"),
                false => format!("{name} holds only a part of the image"),
            },
        )?;
        output.report(&copied, |copied| {
            let [size, data] = [copied.size_bytes, copied.data_bytes].map(show_size);
            format!("Loaded {size} into {name}, with {data} of data.\n")
        })
    }

    fn unreadable(&self) -> String {
        match self.file.to_str() {
            Some("-") => "cannot read standard input".into(),
            _ => format!("cannot read {:?}", self.file),
        }
    }

    fn check_fit(&self, image: u64, lun: u64) -> Result<()> {
        ensure!(
            image <= lun,
            "the image is larger than the {lun} bytes of {}: use a larger --size for a new LUN, or \
             `stroop lun resize`",
            self.name
        );
        Ok(())
    }

    fn create(&self, client: &Client, len: Option<u64>) -> Result<Lun> {
        let size_bytes = self.size.or(len).unwrap_or(FIRST_SIZE).next_multiple_of(BLOCK);
        self.check_fit(len.unwrap_or(0), size_bytes)?;
        let (name, block_size) = (self.name.clone(), self.block_size.unwrap_or(512));
        Ok(client.create_lun(&NewLun { name, size_bytes, block_size, reserved: false })?)
    }

    /// Checks that a LUN that exists may be overwritten.
    fn vet(&self, client: &Client, lun: Lun, len: Option<u64>) -> Result<Lun> {
        let Lun { name, size_bytes, block_size, .. } = &lun;
        ensure!(
            self.size.is_none_or(|size| size == *size_bytes)
                && self.block_size.is_none_or(|size| size == *block_size),
            "{name} exists, with {} in blocks of {block_size}: leave out --size and --block-size, \
             or choose another name",
            show_size(*size_bytes)
        );
        self.check_fit(len.unwrap_or(0), *size_bytes)?;
        let mut has_data = false;
        if !self.yes {
            walk(client, (name, *size_bytes), |_| {
                has_data = true;
                Ok(false)
            })?;
        }
        if has_data {
            confirm(&format!("this destroys all that {name} holds"))?;
        }
        Ok(lun)
    }

    /// Fills a LUN that is all holes. An `elastic` one takes the size of the image.
    fn copy(
        &self,
        client: &Client,
        mut source: Source,
        head: Vec<u8>,
        (mut size, elastic): (u64, bool),
    ) -> Result<Copied> {
        let (bar, mut window) = (progress("loading", source.len)?, Window::new());
        let resize =
            |size_bytes| client.resize_lun(&self.name, Resize { size_bytes, shrink: true });
        let (mut offset, mut bytes, mut data_bytes) = (0, head, 0);
        while !bytes.is_empty() {
            if elastic && source.at > size {
                size = resize(2 * size)?.size_bytes;
            }
            self.check_fit(source.at, size)?;
            let is_last = bytes.len() < CHUNK;
            bytes.resize(bytes.len().next_multiple_of(PAGE_SIZE), 0);
            let runs = data_runs(&bytes);
            data_bytes += runs.iter().map(|run| run.len() as u64).sum::<u64>();
            // The server makes holes of the zeros between the runs.
            if let Some((first, last)) = runs.first().zip(runs.last()) {
                let (client, name) = (client.clone(), self.name.clone());
                let (at, data) =
                    (offset + first.start as u64, bytes[first.start..last.end].to_vec());
                window.push(move || client.write(&name, at, data))?;
            }
            bar.set_position(source.at);
            if is_last {
                break;
            }
            let next = source.skip_hole().and_then(|()| source.read());
            (offset, bytes) = next.with_context(|| self.unreadable())?;
        }
        while window.pop()?.is_some() {}
        ensure!(source.len.is_none_or(|len| len == source.at), "the image changed its length");
        if elastic {
            resize(source.at.next_multiple_of(BLOCK))?;
        }
        Ok(Copied { name: self.name.clone(), size_bytes: source.at, data_bytes })
    }
}
