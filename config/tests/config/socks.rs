use crate::folder::Folder;

const NEEDED: &str =
    "CONFIG proxy.config.socks.socks_needed INT 1\nCONFIG proxy.config.socks.default_servers STRING s:1080";

#[test]
fn a_bad_line_names_its_cause_and_never_a_password() {
    for (line, cause) in [
        ("no_socks 10.0.0.9 - 10.0.0.1", "the range"),
        ("auth u name with hidden", "expected auth u USER PASSWORD"),
        ("dest_host=a.test parent=s:1", "expected no_socks, auth, or a rule"),
        ("dest_ip=10.0.0.1 parent=s", "expected a parent as host:port"),
    ] {
        let (_, problems) = Folder::with("records.config", NEEDED).and("socks.config", line).load();
        let said = problems.last().unwrap().to_string();
        assert!(
            said.starts_with(&format!("socks.config:1: this line is skipped: {cause}")) && !said.contains("hidden"),
            "{said}"
        );
    }
}

#[test]
fn nothing_goes_through_socks_unless_it_is_needed() {
    let folder = Folder::with("socks.config", "no_socks 10.0.0.0/8\nauth u name hidden");
    let needs =
        |folder: &Folder| ["10.1.1.1", "11.1.1.1"].map(|it| folder.clean().socks.is_needed_for(it.parse().unwrap()));
    assert_eq!(needs(&folder), [false, false]);

    let folder = folder.and("records.config", NEEDED);
    assert_eq!(needs(&folder), [false, true]);
    assert!(!format!("{:?}", folder.clean().socks).contains("hidden"));

    let accepting = Folder::with("records.config", "CONFIG proxy.config.socks.accept_enabled INT 1");
    assert_eq!(accepting.warns(&["records.config:1: SOCKS is accepted only if"]).ports.len(), 2);
}
