//! Purges of many objects on rules whose keys are not their URLs.

use super::*;

const HOW: [&str; 3] = ["prefix", "tag all", r"regex ^/.*\.css$"];

fn purge_site(proxy: &Proxy, host: &str, how: &str) {
    assert_eq!(proxy.send(request("PURGE", "/").host(host).field("Purge-By", how)).status, 200);
}

fn with_plugins(origin: &Origin) -> Setup {
    let rules = "\
        map http://site.test/key/ URL/key/ @plugin=cachekey.so @pparam=--include-headers=Language
        map http://site.test/conf/ URL/conf/ @plugin=conf_remap.so @pparam=proxy.config.url_remap.pristine_host_hdr=1
        map http://site.test/old/ URL/old/ @plugin=conf_remap.so @pparam=proxy.config.http.cache.generation=7
        map http://site.test/regex/ URL/regex/ @plugin=regex_remap.so @pparam=moved.config
        map http://site.test/rewrite/ URL/rewrite/ @plugin=header_rewrite.so @pparam=moved.rules
        map http://site.test/ URL/plain/
        map http://alias.test/key/ URL/key/ @plugin=cachekey.so @pparam=--include-headers=Language
        map http://alias.test/ URL/plain/
        map http://other.test/ URL/other/ @plugin=cachekey.so @pparam=--include-headers=Language\n";
    Setup::new()
        .file("remap.config", rules.replace("URL", &origin.url()))
        .file("moved.config", format!("^/(.*) {}/by-regex/$1\n", origin.url()))
        .file("moved.rules", "set-destination PATH by-rewrite.css\n")
}

fn is_hit(proxy: &Proxy, host: &str, target: &str) -> bool {
    proxy.send(get(target).host(host).field("Language", "de")).is_hit()
}

#[test]
fn a_purge_covers_every_deeper_rule_whatever_its_plugins_make_of_the_key_and_no_other_site() {
    let origin = site();
    let mut proxy = with_plugins(&origin).start();
    let own = ["/a.css", "/key/a.css", "/conf/a.css", "/old/a.css", "/regex/a.css", "/rewrite/a.css"];
    let hits = |proxy: &Proxy| (own.map(|it| is_hit(proxy, "site.test", it)), is_hit(proxy, "other.test", "/a.css"));
    hits(&proxy);

    for how in HOW {
        (0..6).for_each(|_| assert_eq!(hits(&proxy), ([true; 6], true)));
        purge_site(&proxy, "site.test", how);
        assert_eq!(hits(&proxy), ([false; 6], true), "{how}");

        proxy = proxy.restart();
        purge_site(&proxy, "site.test", how);
        room::retire_all_rules(&proxy);
        assert_eq!(hits(&proxy), ([false; 6], true), "{how}, after a sweep");
    }
}

#[test]
fn a_purge_covers_an_object_that_was_fetched_through_another_name_of_its_site() {
    let origin = site();
    let proxy = with_plugins(&origin).start();
    let hits = || ["/a.css", "/key/a.css"].map(|target| is_hit(&proxy, "alias.test", target));
    hits();

    for how in HOW {
        assert_eq!(hits(), [true; 2]);
        purge_site(&proxy, "site.test", how);
        assert_eq!(hits(), [false; 2], "{how}");
    }
}

#[test]
fn a_purge_covers_what_an_earlier_configuration_stored_and_a_url_that_a_global_plugin_changed() {
    let origin = site();
    let to = |path: &str| format!("map http://site.test/ {0}{path}\nmap http://inner.test/ {0}/inner/\n", origin.url());
    let script = "function do_global_read_request()
        if ts.client_request.get_uri() == '/moved.css' then ts.client_request.header['Host'] = 'inner.test' end
    end";
    let setup = Setup::new().file("remap.config", to("/v1/")).file("plugin.config", "tslua.so move.lua\n");
    let proxy = setup.file("move.lua", script).start();
    let hits = || ["/a.css", "/moved.css"].map(|target| is_hit(&proxy, "site.test", target));
    let remap_to = |path| {
        proxy.setup().rewrite("remap.config", to(path));
        proxy.reload();
    };
    hits();

    for how in HOW {
        assert_eq!(hits(), [true; 2]);
        remap_to("/v2/");
        purge_site(&proxy, "site.test", how);
        remap_to("/v1/");
        assert_eq!(hits(), [false; 2], "{how}");
    }
}
