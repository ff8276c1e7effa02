//! Finds, opens and locks the device or file behind a span.

use std::fs::{self, File, Metadata, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use futures_lite::future::block_on;
use rustix::fs::{AtFlags, FallocateFlags, OFlags, StatxFlags};
use rustix::io::Errno;

use super::carve::claimed_bytes;
use super::probe::{Content, probe};
use super::{Candidate, MIN_SPAN_BYTES, signatures};
use crate::FORMAT_VERSION;
use crate::device::PAGE_BYTES;
use crate::error::{Fault, OpenError, located, readable};
use crate::held::Held;
use crate::open::deadline::medium;
use crate::plan::SpanPlan;

/// The file that a folder gets. Traffic Server's is `cache.db`.
pub const FILE_IN_FOLDER: &str = "ringroad.span";
/// The span of Traffic Server's stock configuration, under its root. Its installer makes this folder, so ringroad does.
const STOCK_FOLDER: &str = "var/trafficserver";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Read only, whoever else holds the span.
    Peek,
    /// Read only, whoever else holds a cache. Anything else must not be in use.
    Look,
    /// Read only, keeping others out.
    Read,
    Write,
}

/// A span as found: nothing has been created or written.
pub struct SpanFile {
    pub plan: SpanPlan,
    pub path: PathBuf,
    /// `None` for a file that is yet to be made.
    pub file: Option<File>,
    pub is_device: bool,
    pub size_bytes: u64,
    pub content: Content,
    /// Whether libblkid finds a signature on it, even one that is part of a cached body.
    has_signatures: bool,
}

/// A span that is ready to be written to.
pub struct Prepared {
    pub candidate: Candidate,
    pub file: File,
    pub warning: Option<String>,
}

impl SpanFile {
    pub fn find(plan: &SpanPlan, access: Access) -> Result<Self, OpenError> {
        Self::find_among(plan, access, &Held::default())
    }

    /// Opens nothing that is `held` already.
    pub fn find_among(plan: &SpanPlan, access: Access, held: &Held) -> Result<Self, OpenError> {
        let path = resolve(&plan.path);
        let (known, file) = held.find(&path).unzip();
        let path = known.filter(|_| !path.exists()).map_or(path, Path::to_owned);
        let content = Content::Blank;
        let mut span =
            Self { plan: plan.clone(), path, file, is_device: false, size_bytes: 0, content, has_signatures: false };
        if held.offline.iter().any(|offline| *offline == span.path || Some(&**offline) == known) {
            return Err(span.error(Fault::Unreadable, "is offline"));
        }
        let len = match span.file.as_ref().map_or_else(|| fs::metadata(&span.path), File::metadata) {
            Ok(metadata) => span.open(&metadata, access)?,
            Err(error) if error.kind() == ErrorKind::NotFound && span.may_be_created() => 0,
            Err(error) => return Err(span.failure("open", &error)),
        };
        span.size_bytes = plan.size_bytes.unwrap_or(len);
        if span.is_device && len == 0 {
            return Err(span.error(Fault::Unreadable, "has no disk behind it"));
        }
        if span.is_device && span.size_bytes > len {
            let asked = readable(span.size_bytes);
            return Err(span.error(Fault::Plan, format!("has {}, less than the {asked} asked for", readable(len))));
        }
        Ok(span)
    }

    /// Whether ringroad may write here without being forced.
    pub fn check_content(&self) -> Result<(), OpenError> {
        let force = format!("to erase it, run `ringroad store format --force {}`", self.path.display());
        match &self.content {
            Content::Foreign(what) => Err(self.error(Fault::Foreign, format!("holds {what}; {force}"))),
            Content::NewerFormat(version) => Err(self.error(
                Fault::NewerFormat,
                format!("has format version {version}, and this release reads up to {FORMAT_VERSION}; {force}"),
            )),
            // Traffic Server takes no lock, so there is no telling whether it is running.
            Content::TrafficServer => Err(self.error(
                Fault::Foreign,
                format!(
                    "holds a Traffic Server cache; to erase it, stop Traffic Server and run `ringroad store format {}`",
                    self.path.display()
                ),
            )),
            Content::Blank | Content::Ours(_) => Ok(()),
        }
    }

    pub fn check_size(&self) -> Result<(), OpenError> {
        if self.size_bytes == 0 && self.plan.size_bytes.is_none() {
            return Err(self.error(Fault::Plan, "needs a size, as it is neither a device nor a file with content"));
        }
        if self.size_bytes < MIN_SPAN_BYTES {
            let (size, least) = (readable(self.size_bytes), readable(MIN_SPAN_BYTES));
            return Err(self.error(Fault::Plan, format!("would have {size}; a span needs at least {least}")));
        }
        let claimed = claimed_bytes(&self.plan, self.size_bytes);
        if claimed > self.size_bytes {
            let (size, claimed) = (readable(self.size_bytes), readable(claimed));
            return Err(self.error(Fault::Plan, format!("has {size}, and volumes claim {claimed} of it")));
        }
        if self.is_device {
            return Ok(());
        }
        let held = fs::metadata(&self.path).map_or(0, |metadata| metadata.len());
        match rustix::fs::statvfs(folder_of(&self.path)).map(|space| (space.f_blocks, space.f_bavail * space.f_frsize))
        {
            Ok((1.., free)) if held + free < self.size_bytes => {
                let (size, free) = (readable(self.size_bytes), readable(held + free));
                Err(self.error(Fault::Plan, format!("needs {size}, and its file system has room for {free}")))
            }
            _ => Ok(()),
        }
    }

    /// Erases signatures, makes the file if need be, sizes it, and switches to direct I/O. Each blocking operation on
    /// the result has `limit`.
    pub fn prepare(mut self, limit: Duration) -> Result<Prepared, OpenError> {
        if self.has_signatures {
            signatures::erase(&self.path).map_err(|error| self.failure("erase the signatures on", &error))?;
        }
        let (created, mut warning) = (self.file.is_none(), None);
        let file = match self.file.take() {
            Some(file) => file,
            None => self.create()?,
        };
        if !self.is_device
            && let Err(error) = allocate(&file, self.size_bytes)
        {
            if created {
                let _ = fs::remove_file(&self.path);
            }
            return Err(self.failure("make room for", &error));
        }
        if !self.is_device && go_direct(&file).is_err() {
            let message = "is on a file system without direct I/O, so the kernel's page cache will hold it too";
            warning = Some(located(&self.plan.origin, &format!("{} {message}", self.path.display())));
        }
        let sector_bytes = self.sector_bytes(&file)?;
        let rotational = self.is_device && is_rotational(&file);
        let medium = medium(&file, limit).map_err(|error| self.failure("open", &error))?;
        let Self { plan, path, size_bytes, content, .. } = self;
        let candidate = Candidate { plan, path, medium, size_bytes, sector_bytes, rotational, content };
        Ok(Prepared { candidate, file, warning })
    }

    pub fn error(&self, fault: Fault, predicate: impl AsRef<str>) -> OpenError {
        OpenError::new(&self.plan.origin, fault, format!("{} {}", self.path.display(), predicate.as_ref()))
    }

    pub fn failure(&self, verb: &str, error: &io::Error) -> OpenError {
        let fault = match error.kind() {
            ErrorKind::ResourceBusy | ErrorKind::ExecutableFileBusy => return self.in_use(),
            ErrorKind::TimedOut => Fault::Hung,
            ErrorKind::PermissionDenied | ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Fault::Plan,
            _ => Fault::Unreadable,
        };
        OpenError::new(&self.plan.origin, fault, format!("cannot {verb} {}: {error}", self.path.display()))
    }

    fn in_use(&self) -> OpenError {
        self.error(Fault::InUse, "is mounted or in use by another process")
    }

    /// A device that is missing must not turn into a file in `/dev`.
    fn may_be_created(&self) -> bool {
        let in_dev = self.path.starts_with("/dev") && !self.path.starts_with("/dev/shm");
        let folder = folder_of(&self.path);
        let has_root = folder.ends_with(STOCK_FOLDER) && folder.ancestors().nth(2).is_some_and(Path::is_dir);
        (folder.is_dir() || has_root) && !in_dev && !self.path.is_symlink()
    }

    /// Returns the present length.
    fn open(&mut self, metadata: &Metadata, access: Access) -> Result<u64, OpenError> {
        self.is_device = metadata.file_type().is_block_device();
        if !self.is_device && !metadata.is_file() {
            return Err(self.error(Fault::Plan, "is not a block device, a file or a folder"));
        }
        let is_held = self.file.is_some();
        let mut file = self.file.take().map_or_else(|| self.open_as(access), Ok)?;
        let len = file.seek(SeekFrom::End(0)).map_err(|error| self.failure("measure", &error))?;
        self.identify(&file, len, is_held)?;
        if access == Access::Look && !is_held && !matches!(self.content, Content::Ours(_) | Content::TrafficServer) {
            self.open_as(Access::Read)?;
        }
        self.file = Some(file);
        Ok(len)
    }

    fn identify(&mut self, file: &File, len: u64, is_held: bool) -> Result<(), OpenError> {
        let next_data = |offset| match rustix::fs::seek(file, rustix::fs::SeekFrom::Data(offset)) {
            Err(Errno::NXIO) => None,
            found => Some(found.unwrap_or(offset)),
        };
        self.content = block_on(probe(file, len, next_data)).map_err(|error| self.failure("read", &error))?;
        // A span that was handed over has been locked ever since it was judged, and its path may no longer be opened.
        if len == 0 || is_held && matches!(self.content, Content::Ours(_)) {
            return Ok(());
        }
        let found = signatures::find(&self.path)
            .map_err(|error| self.error(Fault::Plan, format!("cannot be checked for other data: {error}")))?;
        self.has_signatures = !found.is_empty();
        self.content = block_on(self.content.clone().weigh(file, &found));
        Ok(())
    }

    fn open_as(&self, access: Access) -> Result<File, OpenError> {
        // On a block device the kernel refuses `O_EXCL` while it is mounted or held in the same way.
        let flags = match (self.is_device, access) {
            (false, _) => OFlags::empty(),
            (true, Access::Peek | Access::Look) => OFlags::DIRECT,
            (true, _) => OFlags::DIRECT | OFlags::EXCL,
        };
        let mut options = OpenOptions::new();
        options.read(true).write(access == Access::Write).custom_flags(flags.bits() as i32);
        let file = options.open(&self.path).map_err(|error| self.failure("open", &error))?;
        if !self.is_device && matches!(access, Access::Read | Access::Write) {
            self.lock(&file)?;
        }
        Ok(file)
    }

    fn create(&self) -> Result<File, OpenError> {
        if folder_of(&self.path).ends_with(STOCK_FOLDER) {
            fs::create_dir_all(folder_of(&self.path)).map_err(|error| self.failure("make the folder for", &error))?;
        }
        let file = OpenOptions::new().read(true).write(true).create_new(true).mode(0o600).open(&self.path);
        let file = file.map_err(|error| match error.kind() {
            ErrorKind::AlreadyExists => self.in_use(),
            _ => self.failure("create", &error),
        })?;
        self.lock(&file)?;
        sync_folder_of(&self.path).map_err(|error| self.failure("create", &error))?;
        Ok(file)
    }

    fn lock(&self, file: &File) -> Result<(), OpenError> {
        match file.try_lock() {
            Ok(()) if backs_loop_device(&self.path) => Err(self.in_use()),
            Ok(()) => Ok(()),
            Err(TryLockError::WouldBlock) => Err(self.in_use()),
            Err(TryLockError::Error(error)) => Err(self.failure("lock", &error)),
        }
    }

    fn sector_bytes(&self, file: &File) -> Result<u32, OpenError> {
        let bytes = if self.is_device {
            rustix::fs::ioctl_blksszget(file).map_err(|error| self.failure("measure", &error.into()))?
        } else {
            let status = rustix::fs::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN);
            status.ok().map(|status| status.stx_dio_offset_align).filter(|&bytes| bytes > 0).unwrap_or(4096)
        };
        if bytes as usize > PAGE_BYTES {
            return Err(self.error(Fault::Plan, format!("has sectors of {bytes} bytes; the most is {PAGE_BYTES}")));
        }
        Ok(bytes.max(512))
    }
}

/// The same for every path to one device or file, whether or not it exists yet.
#[derive(PartialEq, Eq)]
pub enum Identity {
    Device(u64),
    File(u64, u64),
    Absent(PathBuf),
}

impl Identity {
    pub fn of_existing(metadata: &Metadata) -> Self {
        match metadata.file_type().is_block_device() {
            true => Self::Device(metadata.rdev()),
            false => Self::File(metadata.dev(), metadata.ino()),
        }
    }

    pub fn of(plan: &SpanPlan) -> Self {
        let path = resolve(&plan.path);
        match fs::metadata(&path) {
            Ok(metadata) => Self::of_existing(&metadata),
            Err(_) => match (folder_of(&path).canonicalize(), path.file_name()) {
                (Ok(folder), Some(name)) => Self::Absent(folder.join(name)),
                _ => Self::Absent(path),
            },
        }
    }
}

pub fn sync_folder_of(path: &Path) -> io::Result<()> {
    File::open(folder_of(path))?.sync_all()
}

/// The device or file that a span's path stands for.
pub fn resolve(path: &Path) -> PathBuf {
    if path.is_dir() || path.ends_with(STOCK_FOLDER) && path.symlink_metadata().is_err() {
        path.join(FILE_IN_FOLDER)
    } else {
        path.to_owned()
    }
}

/// Whether `file` is what a span's path stands for. Asks no file system, which might hang.
pub fn is_file_of(path: &Path, file: &Path) -> bool {
    file == path || file == path.join(FILE_IN_FOLDER)
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn allocate(file: &File, size_bytes: u64) -> io::Result<()> {
    let len = file.metadata()?.len();
    if len < size_bytes {
        match rustix::fs::fallocate(file, FallocateFlags::empty(), len, size_bytes - len) {
            Ok(()) | Err(Errno::OPNOTSUPP) => {}
            Err(error) => return file.set_len(len).and(Err(error.into())),
        }
    }
    if len == size_bytes { Ok(()) } else { file.set_len(size_bytes) }
}

fn go_direct(file: &File) -> io::Result<()> {
    Ok(rustix::fs::fcntl_setfl(file, rustix::fs::fcntl_getfl(file)? | OFlags::DIRECT)?)
}

fn is_rotational(device: &File) -> bool {
    let Ok(number) = device.metadata().map(|metadata| metadata.rdev()) else { return false };
    let folder = format!("/sys/dev/block/{}:{}", rustix::fs::major(number), rustix::fs::minor(number));
    // A partition has no queue of its own.
    let read = |queue| fs::read_to_string(format!("{folder}/{queue}/rotational"));
    read("queue").or_else(|_| read("../queue")).is_ok_and(|flag| flag.trim() == "1")
}

fn backs_loop_device(path: &Path) -> bool {
    let (Ok(path), Ok(devices)) = (path.canonicalize(), fs::read_dir("/sys/block")) else { return false };
    devices
        .flatten()
        .filter_map(|device| fs::read_to_string(device.path().join("loop/backing_file")).ok())
        .any(|backing| Path::new(backing.trim_end_matches('\n')) == path)
}
