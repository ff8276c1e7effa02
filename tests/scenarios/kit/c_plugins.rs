//! C plugins: copies of those that Debian builds, and others that are built here against its headers.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use super::{Said, Setup, skip};

const MODULES: &str = "/usr/lib/trafficserver/modules";
const EXAMPLES: &str = "/usr/share/doc/trafficserver-dev/examples/plugins/c-api";

/// Whether Traffic Server's plugins, headers and examples are installed. If not, says that the test is skipped.
pub fn has_c_plugins() -> bool {
    let found = Path::new(MODULES).join("url_sig.so").exists() && Path::new(EXAMPLES).exists();
    if !found {
        skip("trafficserver-dev or trafficserver-experimental-plugins is not installed");
    }
    found
}

/// The names of Debian's plugins, without `.so`.
pub fn debians_plugins() -> Vec<String> {
    let files = fs::read_dir(MODULES).unwrap().flatten().map(|file| file.file_name().into_string().unwrap());
    files.filter_map(|name| name.strip_suffix(".so").map(Into::into)).collect()
}

/// Builds a plugin, unless that has been done since its source was changed.
pub fn built_plugin(name: &str, sources: &[PathBuf]) -> PathBuf {
    let library = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}.so"));
    let date = |path: &PathBuf| path.metadata().and_then(|file| file.modified()).ok();
    if date(&library) < sources.iter().map(date).max().flatten() {
        let is_cpp = sources.iter().any(|source| source.extension().is_some_and(|it| it == "cc"));
        let draft = library.with_extension(fastrand::u64(..).to_string());
        let mut command = Command::new(if is_cpp { "c++" } else { "cc" });
        command.args(["-shared", "-fPIC", "-g", "-w"]).args(is_cpp.then_some("-std=c++17"));
        Said::by(command.arg("-I").arg(own_headers()).args(sources).arg("-o").arg(&draft)).success();
        fs::rename(draft, &library).unwrap();
    }
    library
}

/// Many examples include two of the server's own headers, which are not installed, for a few macros.
fn own_headers() -> &'static Path {
    static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("include");
        let usual = ["inttypes", "stdio", "pthread", "stdarg", "stdlib", "string"]
            .map(|name| format!("#include <{name}.h>\n"))
            .concat();
        fs::create_dir_all(folder.join("tscore")).unwrap();
        fs::write(
            folder.join("tscore/ink_defs.h"),
            usual + "#define ATS_UNUSED\n#define likely(x) (x)\n#define unlikely(x) (x)\n",
        )
        .unwrap();
        fs::write(folder.join("tscore/ink_assert.h"), "#define ink_assert(condition)\n").unwrap();
        folder
    });
    &FOLDER
}

impl Setup {
    /// Puts Debian's `NAME.so` in the folder as `c_NAME.so`, which no built-in plugin is called.
    pub fn debians_plugin(self, name: &str) -> Self {
        self.file(&format!("c_{name}.so"), fs::read(format!("{MODULES}/{name}.so")).unwrap())
    }

    /// The same for one of Traffic Server's examples.
    pub fn example_plugin(self, name: &str) -> Self {
        let files = fs::read_dir(Path::new(EXAMPLES).join(name)).unwrap().flatten().map(|file| file.path());
        let sources: Vec<_> = files.filter(|path| path.extension().is_some_and(|it| it == "c" || it == "cc")).collect();
        self.file(&format!("c_{name}.so"), fs::read(built_plugin(name, &sources)).unwrap())
    }
}
