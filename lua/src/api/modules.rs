//! The files that a script depends on. A reload makes the script anew when one has changed.

use std::path::{Path, absolute};

use mlua::Value;
use ringroad_plugins::Result;

use super::{Api, Call};
use crate::program::Chunk;

const MOST_DATA_FILES: usize = 1024;

pub(super) fn define(api: &mut Api) {
    api.define("own.architecture", |_| Ok(std::env::consts::ARCH));
    api.define("own.checked_module", |call| spread(call, call.shared.source.modules.get(&call.text(1)?)));
    api.define("own.read_module", |call| {
        if call.value(2).is_nil() {
            return spread(call, None);
        }
        let path = absolute(call.text(2)?)?;
        let chunk = Chunk { file: path.to_string_lossy().into(), text: std::fs::read(&path)? };
        if call.is_trial() {
            call.shared.modules.borrow_mut().insert(call.text(1)?, chunk.clone());
        }
        spread(call, Some(&chunk))
    });
    api.define("own.note_file", |call| {
        call.text(1).map(|name| absolute(name).iter().for_each(|path| note(call, path)))
    });
    api.define("mgmt.add_config_file", |call| {
        call.text(2).map(|name| note(call, &call.shared.source.folder.join(name)))
    });
}

fn spread(call: &Call<'_>, chunk: Option<&Chunk>) -> Result<(Value, Value)> {
    Ok((call.string_or_nil(chunk.map(|it| &it.file))?, call.string_or_nil(chunk.map(|it| &it.text))?))
}

fn note(call: &Call<'_>, path: &Path) {
    // Devices, and the kernel's own files, say something else each time.
    let is_steady = || (path.is_file() || !path.exists()) && !path.starts_with("/proc") && !path.starts_with("/sys");
    let mut data = call.shared.data.borrow_mut();
    if call.is_trial() && data.len() < MOST_DATA_FILES && is_steady() {
        data.insert(path.into());
    }
}
