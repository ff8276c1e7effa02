//! Origins that are odd about ranges. A client must get from the proxy what it gets from them.

use std::process::Stdio;
use std::sync::Arc;

use super::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Quirk {
    None,
    Private,
    AlwaysStale,
    WeakTag,
    NoValidator,
    TagOfEachMachine,
    IgnoresRanges,
    IgnoresIfRange,
    RefusesIfRange,
    RefusesRangesPastTheEnd,
    PartWithStatus200,
    Chunked,
    SignsRange,
}

const QUIRKS: [Quirk; 13] = {
    use Quirk::*;
    [
        None,
        Private,
        AlwaysStale,
        WeakTag,
        NoValidator,
        TagOfEachMachine,
        IgnoresRanges,
        IgnoresIfRange,
        RefusesIfRange,
        RefusesRangesPastTheEnd,
        PartWithStatus200,
        Chunked,
        SignsRange,
    ]
};

/// With the end that was asked for, which may be past the body's.
fn asked(seen: &Seen, total: usize) -> Option<Range<usize>> {
    let range = seen.field("Range")?;
    let (first, last) = range.strip_prefix("bytes=")?.split_once('-')?;
    Some(match (first.parse::<usize>(), last.parse::<usize>()) {
        (Ok(first), last) => first..last.map_or(total, |last| last + 1),
        (_, len) => total.saturating_sub(len.ok()?)..total,
    })
}

pub fn part_of(body: &[u8], seen: &Seen) -> Script {
    part_with_status(206, body, seen)
}

fn part_with_status(status: u16, body: &[u8], seen: &Seen) -> Script {
    let total = body.len();
    match asked(seen, total).map(|part| part.start..part.end.min(total)) {
        None => reply(200).body(body),
        Some(part) if part.is_empty() => reply(416).field("Content-Range", format!("bytes */{total}")),
        Some(part) => reply(status)
            .field("Content-Range", format!("bytes {}-{}/{total}", part.start, part.end - 1))
            .body(&body[part]),
    }
}

fn answer(quirk: Quirk, body: &[u8], seen: &Seen) -> Script {
    let tag = match quirk {
        Quirk::NoValidator => None,
        Quirk::WeakTag => Some("W/\"v\"".to_owned()),
        Quirk::TagOfEachMachine => Some(format!("\"machine {}\"", seen.number % 2)),
        _ => Some("\"v\"".to_owned()),
    };
    let is_current = |value: String| tag.as_ref() == Some(&value);
    let is_outdated = seen.field("If-Range").is_some_and(|value| !is_current(value));
    let script = match quirk {
        Quirk::SignsRange if seen.field("Signed").is_some_and(|it| Some(it) != seen.field("Range")) => {
            return reply(403);
        }
        Quirk::RefusesIfRange if seen.has("If-Range") => return reply(400),
        _ if seen.field("If-None-Match").is_some_and(|it| is_current(format!("W/{it}")) || is_current(it)) => {
            reply(304)
        }
        Quirk::IgnoresRanges => reply(200).body(body),
        _ if is_outdated && quirk != Quirk::IgnoresIfRange => reply(200).body(body),
        Quirk::RefusesRangesPastTheEnd if asked(seen, body.len()).is_some_and(|part| part.end > body.len()) => {
            reply(416).field("Content-Range", format!("bytes */{}", body.len()))
        }
        Quirk::PartWithStatus200 => part_with_status(200, body, seen),
        Quirk::Chunked => part_of(body, seen).chunked(),
        _ => part_of(body, seen),
    };
    let script = tag.into_iter().fold(script, |script, tag| script.field("ETag", tag));
    match quirk {
        Quirk::Private => script.control("private"),
        Quirk::AlwaysStale => script.stale(),
        _ => script.max_age(600),
    }
}

/// The first segment of a path chooses the quirk.
fn quirky_origin(body: Vec<u8>) -> Origin {
    let body = Arc::new(body);
    Origin::serve(move |seen| match seen.target().split('/').nth(1).unwrap().parse::<usize>() {
        Ok(quirk) => answer(QUIRKS[quirk], &body, seen).field("Content-Type", "video/webm"),
        Err(_) => reply(200).field("Content-Type", "text/html").body(PLAYER),
    })
}

fn random_request(random: &mut fastrand::Rng, target: &str, total: usize) -> Request {
    let first = if random.bool() { random.usize(..total + total / 10) } else { random.usize(..9) * 16 * KIB };
    let range = match random.u8(..5) {
        0 => None,
        1 => Some(format!("bytes={first}-")),
        2 => Some(format!("bytes=-{}", random.usize(1..total / 4))),
        _ => Some(format!("bytes={first}-{}", first + random.usize(..total / 4))),
    };
    let request = range.iter().fold(get(target), |request, range| request.field("Range", range).field("Signed", range));
    match random.u8(..12) {
        0 if range.is_some() => request.field("If-Range", "\"v\""),
        1 if range.is_some() => request.field("If-Range", "\"old\""),
        2 => request.field("If-None-Match", "\"v\""),
        3 => request.field("If-None-Match", "\"old\""),
        _ => request,
    }
}

/// Where its bytes lie in the body, if it has any.
fn place_of(reply: &Reply) -> Option<Range<usize>> {
    let start = reply.field("Content-Range").map_or(Some(0), |range| range[6..].split('-').next()?.parse().ok());
    start.filter(|_| matches!(reply.status, 200 | 206)).map(|start| start..start + reply.body.len())
}

#[test]
fn random_requests_get_no_less_than_from_the_origin_itself() {
    let body = noise(1, 700 * KIB + 5);
    let origin = quirky_origin(body.clone());
    let proxy = Proxy::before(&origin).store_size("512M").record("cache.target_fragment_size", 16 * KIB).start();

    for (number, quirk) in QUIRKS.into_iter().enumerate() {
        let mut random = fastrand::Rng::with_seed(number as u64);
        for round in 0..120 {
            let request = random_request(&mut random, &format!("/{number}/{}", round / 8), body.len());
            if random.u8(..6) == 0 {
                proxy.begin(request).head();
                continue;
            }
            let (direct, proxied) = (Connection::to(origin.address).send(request.clone()), proxy.send(request.clone()));

            let story = || format!("{quirk:?}, {}\n{direct:?}\n{proxied:?}", request.bytes().escape_ascii());
            assert!(proxied.whole && place_of(&proxied).is_none_or(|place| proxied.body == body[place]), "{}", story());
            // A cache may cut the range that an origin ignores, heed the condition that it ignores, and serve what it
            // has where the origin has its own reasons to refuse.
            let is_free = direct.status >= 400 && proxied.status < 400
                || matches!(quirk, Quirk::IgnoresRanges) && matches!(proxied.status, 206 | 416)
                || matches!(quirk, Quirk::IgnoresIfRange | Quirk::WeakTag) && proxied.status == 200
                || quirk == Quirk::RefusesIfRange && direct.status == 400;
            let is_same =
                place_of(&direct) == place_of(&proxied) && (direct.status == proxied.status || direct.status == 200);
            assert!(is_free || is_same, "{}", story());
        }
    }
}

/// Seeks in each video that follows `#`, and reports where it has got to.
const PLAYER: &str = "<body><script>
    const video = Object.assign(document.createElement('video'), {muted: true});
    const seek = (path) => new Promise((done) => {
      video.onerror = () => done('failed');
      video.onloadedmetadata = () => { video.currentTime = 50; };
      video.onseeked = () => done(Math.round(video.currentTime));
      video.src = path;
    });
    // An image that never comes keeps the browser from leaving.
    new Image().src = location.search.slice(1);
    (async () => {
      for (const path of location.hash.slice(1).split(',')) await fetch(`/report${path}=${await seek(path)}`);
    })();
  </script>";

#[test]
fn ffmpeg_and_chromium_seek_in_a_video_from_each() {
    if !installed("ffmpeg") || !installed("chromium") {
        return;
    }
    let (folder, video) = (Setup::new(), "video.webm");
    let making =
        "-v error -f lavfi -i testsrc=s=160x120:r=5:d=60,noise=alls=40:allf=t -c:v libvpx -deadline realtime -g 5";
    Said::by(tool("ffmpeg").args(making.split(' ')).args(["-b:v", "400k"]).arg(folder.path(video))).success();
    let origin = quirky_origin(std::fs::read(folder.path(video)).unwrap());
    let proxy = Proxy::before(&origin).store_size("256M").record("cache.target_fragment_size", 32 * KIB).start();
    let frame = |address, quirk| {
        let url = format!("http://{address}/{quirk}/ffmpeg");
        let seeking = ["-v", "error", "-ss", "50", "-i", &url, "-frames:v", "1", "-f", "md5", "-"];
        Said::by(tool("ffmpeg").env_remove("http_proxy").args(seeking)).out
    };

    let expected = frame(origin.address, 0);
    assert!(expected.starts_with("MD5="));
    for (number, quirk) in QUIRKS.into_iter().enumerate() {
        assert!(frame(proxy.address, number) == expected || frame(origin.address, number) != expected, "{quirk:?}");
    }

    // A browser cannot seek at an origin that sends no parts, or refuses the `If-Range` of its own cache.
    let can_seek = |number: &usize| !matches!(QUIRKS[*number], Quirk::IgnoresRanges | Quirk::RefusesIfRange);
    let paths = Vec::from_iter((0..QUIRKS.len()).filter(can_seek).map(|number| format!("/{number}/chromium")));
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let page = format!("http://{}/page?http://{}/#{}", proxy.address, silent.local_addr().unwrap(), paths.join(","));
    let only_here = format!("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE {}", proxy.address.ip());
    let mut command = chromium(&folder);
    let browser = command.args([&only_here, "--dump-dom", &page]).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
    for path in paths {
        let report = || {
            origin.seen().iter().find_map(|it| it.target().strip_prefix(&format!("/report{path}=")).map(String::from))
        };
        eventually(&format!("{path} was played"), || report().is_some());
        assert_eq!(report().unwrap(), "50", "{path}");
    }
    drop(silent);
    browser.unwrap().wait().unwrap();
}
