//! A plugin's file: finding it, judging what it imports without running any of it, and loading it.

use std::collections::BTreeMap;
use std::ffi::{CStr, CString, c_int};
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::Write;
use std::os::fd::IntoRawFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock, Weak};

use object::read::elf::{Dyn, ElfFile64};
use object::{NativeEndian, Object, ObjectSymbol};
use parking_lot::Mutex;
use ringroad_plugins::{RecordValue, Result, Scope, Setup, Transaction};
use rustix::fs::{MemfdFlags, memfd_create};

use crate::boundary::Opaque;
use crate::continuation::Cont;
use crate::event::Event;
use crate::missing;
use crate::running::{self, Occasion};

/// Where packages of Traffic Server keep their plugins.
const USUAL_FOLDERS: [&str; 5] = [
    "/usr/lib/trafficserver/modules",
    "/usr/lib64/trafficserver/plugins",
    "/usr/libexec/trafficserver",
    "/usr/local/libexec/trafficserver",
    "/opt/trafficserver/libexec/trafficserver",
];
/// Traffic Server has these loaded, so plugins use them without saying so.
const UNDECLARED: [&str; 10] = [
    "libm.so.6",
    "libstdc++.so.6",
    "libz.so.1",
    "liblzma.so.5",
    "libpcre.so.3",
    "libpcre.so.1",
    "libcrypto.so.3",
    "libyaml-cpp.so.0.7",
    "libtscpputil.so.9",
    "libtscore.so.9",
];
const LARGEST_FILE_BYTES: u64 = 1 << 30;
const NAMES_IN_MESSAGE: usize = 5;

/// It is never unloaded: its threads, or continuations that it has left, may still run its code.
#[derive(Default)]
pub struct Library {
    pub name: &'static str,
    handle: Mutex<Opaque>,
    imports: Vec<String>,
    transforms_each_hit: bool,
    /// Who is to get which event of the process.
    pub listeners: Mutex<Vec<(Event, Arc<Cont>)>>,
    /// The instance that passes those events on.
    pub speaker: Mutex<Weak<()>>,
    pub is_initialised: Mutex<bool>,
}

/// A file that has been found fit to load.
pub struct Candidate {
    path: PathBuf,
    content: Vec<u8>,
    imports: Vec<String>,
    exports: Vec<String>,
}

impl Candidate {
    /// Nothing if there is no such file.
    pub fn find(setup: &mut Setup<'_>) -> Result<Option<Self>> {
        let folders = folders(setup);
        let Some(path) = folders.iter().map(|folder| folder.join(setup.plugin_path())).find(|path| path.is_file())
        else {
            return Ok(None);
        };
        setup.depend_on(&path.to_string_lossy());
        let unusable = |why: &dyn std::fmt::Display| format!("cannot load {}: {why}", path.display());
        let len = path.metadata().map_err(|why| unusable(&why))?.len();
        let content =
            (len <= LARGEST_FILE_BYTES).then(|| fs::read(&path)).ok_or_else(|| unusable(&"it is too large"))?;
        let content = content.map_err(|why| unusable(&why))?;
        let (imports, exports, needed) =
            symbols(&content).map_err(|_| unusable(&"it is not a shared library for this machine"))?;
        let candidate = Self { path, content, imports, exports };
        candidate.judge(setup, &needed, &folders)?;
        Ok(Some(candidate))
    }

    pub fn exports(&self, name: &str) -> bool {
        self.exports.iter().any(|own| own == name)
    }

    fn judge(&self, setup: &mut Setup<'_>, needed: &[String], folders: &[PathBuf]) -> Result<()> {
        let with = |test: &dyn Fn(&str) -> bool| {
            self.imports.iter().map(String::as_str).filter(|it| test(it)).collect::<Vec<_>>()
        };
        let is_of_10 = |name: &str| {
            name.strip_prefix("_Z").is_some_and(|rest| {
                rest.starts_with("N5tsapi")
                    || rest.trim_start_matches(|it: char| it.is_ascii_digit()).starts_with("TSCont")
                    || rest.contains("6DbgCtl")
                    || rest.starts_with("16TSPluginRegister")
            })
        };
        if !with(&is_of_10).is_empty() {
            return Err(
                "it was built for Traffic Server 10, whose C++ interface is not supported; build it against 9.2".into(),
            );
        }
        let (handles, of_openssl) = (
            with(&|name| missing::OPENSSL_HANDLES.contains(&name)),
            with(&|name| name.starts_with("SSL_") || name.starts_with("X509_")),
        );
        if !handles.is_empty() && !of_openssl.is_empty() {
            return Err(
                format!("it needs OpenSSL's objects ({}), and ringroad's TLS is not OpenSSL", list(&handles)).into()
            );
        }
        let open_near = |name: &str, flags| {
            let mut places = [PathBuf::new()]
                .into_iter()
                .chain(folders.iter().flat_map(|it| it.ancestors().take(2)).map(Into::into));
            places.find_map(|folder| open(&folder.join(name), flags).ok())
        };
        UNDECLARED.into_iter().for_each(|name| _ = open_near(name, libc::RTLD_LAZY | libc::RTLD_GLOBAL));
        // If one is not found here, the loader may know better.
        let libraries: Option<Vec<_>> = needed.iter().map(|name| open_near(name, libc::RTLD_LAZY)).collect();
        if let Some(libraries) = libraries {
            let is_nowhere =
                |name: &str| libraries.iter().chain([&Opaque::NULL]).all(|&library| symbol(library, name).is_none());
            if let unknown @ [_, ..] = &with(&is_nowhere)[..] {
                return Err(format!(
                    "it needs Traffic Server's internals, or a library that is not installed: {}",
                    list(unknown)
                )
                .into());
            }
        }
        if let lacking @ [_, ..] = &with(&|name| missing::NAMES.contains(&name))[..] {
            setup.warn(format_args!(
                "it imports functions that are not implemented, and that fail if it calls them: {}",
                lacking.join(", ")
            ));
        }
        Ok(())
    }

    /// A remap plugin is loaded from a copy, so that its file can be replaced, and a new version loaded beside it.
    pub fn load(self, scope: Scope) -> Result<&'static Library> {
        static ALL: Mutex<BTreeMap<(PathBuf, bool, u64), &'static Library>> = Mutex::new(BTreeMap::new());
        let (mut all, mut hasher) = (ALL.lock(), DefaultHasher::new());
        self.content.hash(&mut hasher);
        let key = (self.path.clone(), scope == Scope::Rule, hasher.finish());
        if let Some(library) = all.get(&key) {
            return Ok(library);
        }
        let name = self.path.file_name().unwrap_or_default().to_string_lossy().into_owned().leak();
        let is_copied = key.1 || all.keys().any(|(path, ..)| *path == self.path);
        let path = if is_copied { copy(name, &self.content)? } else { self.path };
        let transforms_each_hit = self.imports.iter().any(|name| name == "TSHttpTxnUntransformedRespCache");
        let library =
            Box::leak(Box::new(Library { name, imports: self.imports, transforms_each_hit, ..Library::default() }));
        crate::stats::IS_READ.fetch_or(library.imports("TSRecordDump"), std::sync::atomic::Ordering::Relaxed);
        running::name_plugins_that_crash();
        *library.handle.lock() =
            running::within((library, Occasion::Function("its loading")), || open(&path, libc::RTLD_NOW))?;
        all.insert(key, library);
        Ok(library)
    }
}

impl Library {
    pub fn unknown() -> &'static Self {
        static UNKNOWN: LazyLock<Library> = LazyLock::new(|| Library { name: "a C plugin", ..Library::default() });
        &UNKNOWN
    }

    pub fn function(&self, name: &str) -> Option<Opaque> {
        symbol(*self.handle.lock(), name)
    }

    pub fn imports(&self, name: &str) -> bool {
        self.imports.iter().any(|own| own == name)
    }

    /// Before the plugin takes part in a transaction. One that has the cache keep originals must hear of every
    /// response that comes from the cache, or a client would get an original.
    pub fn prepare(&self, transaction: &Transaction) {
        if self.transforms_each_hit {
            transaction.tell_of_late_hit();
        }
    }
}

fn folders(setup: &mut Setup<'_>) -> Vec<PathBuf> {
    const RECORD: &str = "proxy.config.plugin.plugin_dir";
    let (named, usual) =
        (setup.record(RECORD), ringroad_plugins::Record::find(RECORD).and_then(|it| it.default_value()));
    let own = if let Some(RecordValue::String(folder)) = &named { Some(setup.root().join(&**folder)) } else { None };
    own.into_iter().chain(USUAL_FOLDERS.into_iter().filter(|_| named == usual).map(Into::into)).collect()
}

/// What it cannot do without, what it defines, and the libraries that it names.
fn symbols(content: &[u8]) -> object::Result<(Vec<String>, Vec<String>, Vec<String>)> {
    let (file, mut needed) = (ElfFile64::<NativeEndian>::parse(content)?, Vec::new());
    let names = |is_undefined: bool| {
        let all =
            file.dynamic_symbols().filter(|it| it.is_undefined() == is_undefined && !(is_undefined && it.is_weak()));
        all.filter_map(|it| it.name().ok().filter(|name| !name.is_empty()).map(String::from)).collect()
    };
    if let Some((entries, link)) = file.elf_section_table().dynamic(NativeEndian, content)? {
        let strings = file.elf_section_table().strings(NativeEndian, content, link)?;
        for entry in entries.iter().filter(|entry| entry.tag32(NativeEndian) == Some(object::elf::DT_NEEDED)) {
            needed.push(String::from_utf8_lossy(entry.string(NativeEndian, strings)?).into());
        }
    }
    Ok((names(true), names(false), needed))
}

fn list(names: &[&str]) -> String {
    let more = names.len().checked_sub(NAMES_IN_MESSAGE + 1).map(|more| format!(" and {} more", more + 1));
    names[..names.len().min(NAMES_IN_MESSAGE)].join(", ") + &more.unwrap_or_default()
}

/// The descriptor stays open: the loader knows a library by its path, so no other may ever get this one.
fn copy(name: &str, content: &[u8]) -> Result<PathBuf> {
    let mut file = File::from(memfd_create(name, MemfdFlags::CLOEXEC)?);
    file.write_all(content)?;
    Ok(format!("/proc/self/fd/{}", file.into_raw_fd()).into())
}

fn open(path: &Path, flags: c_int) -> Result<Opaque> {
    let path = CString::new(path.as_os_str().as_encoded_bytes())?;
    // SAFETY: the configuration has named the library, or a plugin that needs it, as trusted code. After a failure,
    // `dlerror` has a message for this thread.
    unsafe {
        match libc::dlopen(path.as_ptr(), flags) {
            handle if handle.is_null() => Err(CStr::from_ptr(libc::dlerror()).to_string_lossy().into_owned().into()),
            handle => Ok(Opaque(handle.expose_provenance())),
        }
    }
}

/// A null `library` stands for the program and all that is loaded for everyone.
fn symbol(library: Opaque, name: &str) -> Option<Opaque> {
    let name = CString::new(name).ok()?;
    // SAFETY: the handle is from `dlopen`, and is never closed.
    let address = unsafe { libc::dlsym(std::ptr::with_exposed_provenance_mut(library.0), name.as_ptr()) };
    (!address.is_null()).then(|| Opaque(address.expose_provenance()))
}
