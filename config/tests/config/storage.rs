use std::path::Path;

use ringroad_config::{Claim, Share, Span};

use crate::folder::{Folder, assert_refused, assert_warned};

#[test]
fn spans_volumes_and_hosts_refer_to_each_other() {
    let folder = Folder::with("storage.config", "/srv/a id=first\n\"/srv/my disk\" 2G volume=2 # fast\nrelative 1G")
        .and("volume.config", "volume=1 scheme=http size=512\nvolume=2 scheme=http size=100% ramcache=false")
        .and("hosting.config", "hostname=* volume=1\ndomain=Site.test volume=2,1\nhostname=a.site.test volume=2");

    let storage = folder.clean().storage;

    let spans: Vec<_> = storage.spans.iter().map(|span| (span.path.as_path(), span.size, span.id.as_deref())).collect();
    let relative = folder.path().join("relative");
    let expected = [
        (Path::new("/srv/a"), None, Some("first")),
        (Path::new("/srv/my disk"), Some(2 << 30), None),
        (&relative, Some(1 << 30), None),
    ];
    assert_eq!(spans, expected);
    assert_eq!(storage.volumes[0].size, Some(Share::Bytes(512 << 20)));
    assert_eq!(storage.volumes[1].spans, [Claim { span: 1, size: Some(Share::Percent(100)) }]);
    assert!(!storage.volumes[1].ram_cache);
    let volumes = |host: &str| storage.rule_for(host.as_bytes()).unwrap().volumes.clone();
    assert_eq!(
        [volumes("a.site.test"), volumes("b.site.test"), volumes("mysite.test")],
        [vec![2], vec![1, 2], vec![1]]
    );
}

#[test]
fn a_bare_size_is_bytes_in_the_yaml_form() {
    let yaml = "cache:\n  spans:\n    - {name: a, path: /srv/a, size: 1G}\n    - {name: b, path: /srv/b}\n  volumes:\n    \
                - {id: 1, size: 512}\n    - {id: 2, spans: [{use: b, size: 50%}]}";

    let storage = Folder::with("storage.yaml", yaml).and("storage.config", "").clean().storage;

    assert_eq!(storage.volumes[0].size, Some(Share::Bytes(512)));
    assert_eq!(storage.volumes[1].spans, [Claim { span: 1, size: Some(Share::Percent(50)) }]);
    Folder::with("storage.yaml", yaml).warns(&["storage.config:1: this file has no effect"]);
}

#[test]
fn relative_paths_start_from_ts_root() {
    let config = Folder::with("storage.config", "var/cache 1G").variable("TS_ROOT", "/opt/ts").clean();

    assert_eq!(config.storage.spans[0].path, Path::new("/opt/ts/var/cache"));
}

#[test]
fn layouts_that_cannot_work_name_their_cause() {
    assert_refused("storage.config", &[("/srv/a 1.5G", "not a size")]);
    assert_warned(
        "storage.config",
        &[("/srv/a volum=1", "did you mean \"volume\""), ("/srv/a\n/srv//a/", "same path")],
    );
    assert_warned("volume.config", &[("volume=0 size=1", "from 1 to 255"), ("volume=1 size=2048", "no room left")]);
    assert_warned("hosting.config", &[("hostname=* volume=3", "not defined")]);
}

#[test]
fn a_colon_in_a_device_name_is_not_a_size() {
    let parse = |text: &str| text.parse::<Span>().map(|span| (span.path, span.size));
    let device = "/dev/disk/by-path/pci-0000:00:17.0-ata-1";

    assert_eq!(parse("/srv/a:10G"), Ok(("/srv/a".into(), Some(10 << 30))));
    assert_eq!(parse(device), Ok((device.into(), None)));
    assert!(parse("/srv/a:10X").unwrap_err().contains("not a size"));
}
