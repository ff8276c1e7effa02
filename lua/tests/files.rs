//! Which files a script depends on, as a reload sees them.

use std::fs;
use std::sync::Arc;

use ringroad_config::{Config, Environment};
use ringroad_plugins::Registry;
use ringroad_plugins::host::Set;

const SCRIPT: &str = r#"
    local folder = ts.get_config_dir()
    ts.add_package_path(folder .. "/?.lua")
    require("module")
    dofile(folder .. "/included.lua")
    io.open(folder .. "/opened"):close()
    io.open(folder .. "/missing")
    io.open(folder .. "/written", "a"):close()
    ts.mgmt.add_config_file("remap.config", "named")
    function do_remap() end
"#;

#[test]
fn a_script_is_made_anew_when_a_file_that_it_read_has_changed() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, text: &str| fs::write(folder.path().join(name), text).unwrap();
    ["records.config", "module.lua", "included.lua", "opened"].iter().for_each(|name| write(name, ""));
    write("remap.config", "map / http://origin.test/ @plugin=tslua.so @pparam=a.lua\n");
    write("a.lua", SCRIPT);
    let config = Config::load(folder.path(), &Environment::default()).0.unwrap();
    let mut set = Set::new(&config, Arc::new(ringroad_lua::register(Registry::default()))).0.unwrap();

    for name in ["module.lua", "included.lua", "opened", "missing", "named", "written", "unrelated", "a.lua"] {
        write(name, "function do_remap() end -- changed");
        set = Set::after(&config, &set).0.unwrap();

        assert_eq!(set.made().count(), usize::from(!["written", "unrelated"].contains(&name)), "{name}");
    }
}
