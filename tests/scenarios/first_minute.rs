//! `run --origin`, as a new user meets it.

use std::net::SocketAddr;

use crate::kit::*;

const LONG_AGO: &str = "Mon, 01 Jan 2024 00:00:00 GMT";

fn start(origin_url: &str, flags: &[&str], home: Option<&Proxy>) -> Proxy {
    let (setup, mut command) = (Setup::new(), ringroad());
    command.args(["run", "--origin", origin_url, "--listen", &setup.address.to_string()]).args(flags);
    command.env("HOME", setup.folder()).envs(home.map(|it| ("XDG_STATE_HOME", it.setup().path(".local/state"))));
    setup.start_with(command)
}

fn ctl(proxy: &Proxy, line: &str) -> Said {
    Said::by(ringroad().arg("ctl").args(line.split(' ')).env("HOME", proxy.setup().folder()))
}

fn status_page(proxy: &Proxy) -> SocketAddr {
    proxy.log().split("status page: http://").nth(1).unwrap().split('/').next().unwrap().parse().unwrap()
}

#[test]
fn a_stock_nginx_gets_hits_that_ctl_and_the_status_page_show() {
    if !installed("nginx") {
        return;
    }
    let nginx = Peer::nginx(Setup::new().file("index.html", "welcome"), "");
    let proxy = start(&format!("http://{}", nginx.address), &[], None);

    let replies = [proxy.get("/"), proxy.get("/")];

    assert_eq!(
        replies.map(|reply| (reply.is_hit(), reply.body.text())),
        [(false, "welcome".into()), (true, "welcome".into())]
    );
    assert!(ctl(&proxy, "metric get proxy.process.cache_total_hits").success().ends_with(" 1\n"));
    assert!(status_page(&proxy).ip().is_loopback());
    Metrics::at(status_page(&proxy)).assert(&[("ringroad.site.site.test.hits", 1)]);
}

#[test]
fn a_guessed_lifetime_never_mixes_a_users_page_with_others() {
    let origin = Origin::serve(|request| {
        let kind = if request.target().ends_with(".css") { "text/css" } else { "text/html" };
        let user = request.field("Cookie").unwrap_or("nobody".into());
        reply(200).field("Last-Modified", LONG_AGO).field("Content-Type", kind).body(user)
    });
    for flags in [&[][..], &["--default-lifetime", "5m"]] {
        let proxy = start(&origin.url(), flags, None);
        let as_ann = |target| proxy.send(get(target).field("Cookie", "ann")).body.text();

        assert_eq!([as_ann("/"), proxy.get("/").body.text(), as_ann("/")], ["ann", "nobody", "ann"]);
        assert_eq!([as_ann("/a.css"), proxy.get("/a.css").body.text(), as_ann("/a.css")], ["ann", "nobody", "nobody"]);
        let again = proxy.get("/");
        assert!(again.is_hit() && again.body.text() == "nobody", "{}", again.cache_status());
    }
}

#[test]
fn the_log_says_once_why_nothing_is_stored_and_its_advice_works() {
    let origin = Origin::always(reply(200).body("page"));
    let mut proxy = start(&origin.url(), &[], None);

    (0..4).for_each(|_| _ = proxy.get("/"));
    eventually("the advice is given", || proxy.log().contains("start with --default-lifetime 5m"));
    (0..4).for_each(|_| _ = proxy.get("/"));
    let advised = start(&origin.url(), &["--default-lifetime", "5m"], None);

    assert_eq!(proxy.whole_log().matches("most responses are not stored").count(), 1);
    assert!(advised.get("/").cache_status().contains("; stored") && advised.get("/").is_hit());
    let left = advised.get("/").cache_status().split("ttl=").nth(1).unwrap()[..3].parse::<u32>().unwrap();
    assert!((240..=300).contains(&left), "{left}");
}

#[test]
fn of_several_proxies_each_has_a_status_page_and_ctl_asks_which_is_meant() {
    let origin = Origin::always(reply(200));
    let first = start(&origin.url(), &[], None);
    let second = start(&origin.url(), &[], Some(&first));

    assert_ne!(status_page(&first), status_page(&second));
    ctl(&first, "server status").assert_failed(&format!("{}.sock", second.address));
    second.kill();
    ctl(&first, "server status").success();
}
