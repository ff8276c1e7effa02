//! Files in the language HRW4U, which Traffic Server's own compiler turns into rules.

use std::process::Command;

use ringroad_config::program::output_of;
use ringroad_plugins::{Result, Setup};

pub const SUFFIX: &str = ".hrw4u";
const COMPILER: &str = "traffic_hrw4u";
const LARGEST_OUTPUT_BYTES: u64 = 16 << 20;

/// The compiler is given the text and not the file's name, since a rollback brings back an earlier text.
pub fn compile(setup: &Setup<'_>, text: String) -> Result<String> {
    let compiler = setup.root().join(&*setup.records().bin_path).join(COMPILER);
    if !compiler.is_file() {
        let compiler = compiler.display();
        return Err(format!("HRW4U needs Traffic Server's compiler, hrw4u, as {compiler}; or name its output").into());
    }
    let output = output_of(Command::new(compiler).arg("/dev/stdin"), text.into(), LARGEST_OUTPUT_BYTES)?;
    if !output.status.success() || output.stdout.len() as u64 == LARGEST_OUTPUT_BYTES {
        return Err(format!("{COMPILER} has failed on this file, with {}", output.status).into());
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
