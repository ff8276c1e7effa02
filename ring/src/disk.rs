//! Reads and writes on a device or file, through the ring of whichever core asks.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use io_uring::{opcode, types};

use crate::operation::{Held, Operation};
use crate::{AlignedBuf, reactor};

/// The most that one operation asks for; the kernel's own limit is just under 2 GiB.
const TRANSFER_LIMIT_BYTES: usize = 1 << 30;

#[derive(Clone)]
pub struct Disk(Arc<File>);

impl Disk {
    pub fn new(file: File) -> Self {
        Self(Arc::new(file))
    }

    pub fn file(&self) -> &File {
        &self.0
    }

    /// Lets go of the file and its locks in every clone. Operations that have begun keep it until they end.
    pub fn close(&self) -> io::Result<()> {
        let nothing = File::open("/dev/null")?;
        // SAFETY: both descriptors are owned here, and both stay open.
        match unsafe { libc::dup3(nothing.as_raw_fd(), self.0.as_raw_fd(), libc::O_CLOEXEC) } {
            0.. => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// Fills the whole buffer.
    pub async fn read_at(&self, mut buffer: AlignedBuf, offset: u64) -> io::Result<AlignedBuf> {
        let (mut done, mut file) = (0, self.0.clone());
        reactor::with(|reactor| reactor.streams.batching.note_read());
        while done < buffer.len() {
            let rest = &mut buffer[done..];
            let len = rest.len().min(TRANSFER_LIMIT_BYTES) as u32;
            let entry =
                opcode::Read::new(self.descriptor(), rest.as_mut_ptr(), len).offset(offset + done as u64).build();
            // SAFETY: the entry refers to the buffer's heap memory and to the file.
            let (read, held) = unsafe { Operation::submit(entry, Held::Read(buffer, file)) }.finish().await;
            let Held::Read(same_buffer, same_file) = held else { unreachable!("an operation returns what it held") };
            (buffer, file) = (same_buffer, same_file);
            done += progress(read, io::ErrorKind::UnexpectedEof)?;
        }
        Ok(buffer)
    }

    /// Writes all of `bytes`. For direct I/O they must be an aligned part of an [`AlignedBuf`].
    pub async fn write_at(&self, mut bytes: Bytes, mut offset: u64) -> io::Result<()> {
        while !bytes.is_empty() {
            let len = bytes.len().min(TRANSFER_LIMIT_BYTES) as u32;
            let entry = opcode::Write::new(self.descriptor(), bytes.as_ptr(), len).offset(offset).build();
            let held = Held::Write { _bytes: bytes.clone(), _file: self.0.clone() };
            // SAFETY: the entry refers to the shared bytes and to the file.
            let (written, _) = unsafe { Operation::submit(entry, held) }.finish().await;
            let written = progress(written, io::ErrorKind::WriteZero)?;
            bytes.advance(written);
            offset += written as u64;
        }
        Ok(())
    }

    /// Makes every completed write survive a power cut.
    pub async fn sync(&self) -> io::Result<()> {
        let entry = opcode::Fsync::new(self.descriptor()).flags(types::FsyncFlags::DATASYNC).build();
        // SAFETY: the entry refers to the file alone.
        unsafe { Operation::submit(entry, Held::Sync { _file: self.0.clone() }) }.finish().await.0.map(drop)
    }

    fn descriptor(&self) -> types::Fd {
        types::Fd(self.0.as_raw_fd())
    }
}

fn progress(result: io::Result<usize>, when_none: io::ErrorKind) -> io::Result<usize> {
    result.and_then(|bytes| if bytes == 0 { Err(when_none.into()) } else { Ok(bytes) })
}
