//! Plugins' own sockets, and the names that they look up.

use std::ffi::c_int;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{FromRawFd, OwnedFd};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_lite::future;
use ringroad_plugins::{BytesMut, Core, Endpoint, Reader, Result, Stream, Writer};
use socket2::{Domain, SockAddr, Socket, Type};

use crate::boundary::{Address, Chars, Code, Handle, Opaque};
use crate::continuation::Cont;
use crate::schedule::Action;
use crate::{event, vconn, worker};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
/// For what is still to be sent when a plugin closes its socket.
const LINGER: Duration = Duration::from_secs(30);
/// Traffic Server accepts a client once it has sent something, and plugins count on reading that before other events.
const FIRST_BYTES_TIMEOUT: Duration = Duration::from_millis(200);
const BACKLOG: c_int = 1024;

/// Lets the plugin read and write `socket` through `stream`, until it closes that.
async fn serve(stream: Arc<Cont>, core: Core, socket: Stream, mut received: BytesMut) {
    let (socket, (output, mut unsent)) = (Rc::new(socket), Writer::new());
    let (own, has_received) = (socket.clone(), !received.is_empty());
    let mut input = Reader::produced_by(async move |input| {
        while !received.is_empty() || own.receive(&mut received).await? > 0 {
            input.send(received.split().freeze()).await?;
        }
        Ok(())
    });
    if has_received {
        let _ = input.wait_for(1).await;
    }
    let sending = async move {
        let sent: Result<()> = async {
            while let Some(block) = unsent.next().await? {
                socket.send(&block).await?;
            }
            socket.finish().await
        }
        .await;
        drop((sent, unsent));
    };
    let (mut sending, mut has_sent) = (std::pin::pin!(sending), false);
    let until_closed = async {
        (&mut sending).await;
        has_sent = true;
        future::pending().await
    };
    future::or(vconn::serve(&stream, &core, input, output), until_closed).await;
    if !has_sent {
        core.timeout(LINGER, sending).await;
    }
}

/// Gives the plugin of `action` the socket, with `event`.
async fn hand_over(core: Core, action: Arc<Action>, event: event::Event, socket: Stream) {
    let (stream, mut received) = (Cont::stream(), BytesMut::new());
    if event == event::NET_ACCEPT {
        core.timeout(FIRST_BYTES_TIMEOUT, socket.receive(&mut received)).await;
    }
    socket
        .addresses()
        .into_iter()
        .for_each(|(local, remote)| _ = stream.vconn().addresses.set((local.into(), remote.into())));
    let handle = stream.lend();
    if action.deliver(&core, event, handle.opaque()).await {
        core.clone().spawn(worker::HOST_NAME, async move {
            serve(stream, core, socket, received).await;
            Ok(())
        });
    } else {
        handle.release();
    }
}

fn listen(cont: Handle<Cont>, address: SocketAddr) -> io::Result<Handle<Action>> {
    let (listener, action) = (Socket::new(Domain::for_address(address), Type::STREAM, None)?, Action::new(cont));
    // During an upgrade, both processes listen.
    listener.set_reuse_port(true)?;
    listener.set_reuse_address(true)?;
    listener.bind(&address.into())?;
    listener.listen(BACKLOG)?;
    let handle = Handle::owning(action.clone());
    std::thread::Builder::new().name("plugin accept".into()).spawn(move || {
        while action.is_wanted() {
            let (Ok((socket, _)), action) = (listener.accept(), action.clone()) else {
                std::thread::sleep(Duration::from_millis(100));
                continue;
            };
            worker::spawn(None, async move |core| {
                if let Ok(socket) = core.adopt(socket.into()) {
                    hand_over(core, action, event::NET_ACCEPT, socket).await;
                }
            });
        }
    })?;
    Ok(handle)
}

fn listen_or_log(cont: Handle<Cont>, address: SocketAddr) -> Option<Handle<Action>> {
    listen(cont, address)
        .inspect_err(|why| tracing::error!("{} cannot listen on {address}: {why}", cont.library.name))
        .ok()
}

fn any_address(is_ipv6: bool, port: u16) -> SocketAddr {
    if is_ipv6 { (Ipv6Addr::UNSPECIFIED, port).into() } else { (Ipv4Addr::UNSPECIFIED, port).into() }
}

#[unsafe(no_mangle)]
extern "C" fn TSNetConnect(cont: Handle<Cont>, address: Address) -> Option<Handle<Action>> {
    let endpoint = Endpoint::Tcp(address.get()?);
    Some(Action::new(cont).spawn(None, async move |core, action| {
        match core.timeout(CONNECT_TIMEOUT, core.connect(&endpoint)).await {
            Some(Ok(socket)) => hand_over(core, action, event::NET_CONNECT, socket).await,
            _ => _ = action.deliver(&core, event::NET_CONNECT_FAILED, Opaque(-libc::ECONNREFUSED as usize)).await,
        }
    }))
}

#[unsafe(no_mangle)]
extern "C" fn TSNetAccept(cont: Handle<Cont>, port: c_int, domain: c_int, _threads: c_int) -> Option<Handle<Action>> {
    listen_or_log(cont, any_address(domain == libc::AF_INET6, port.try_into().ok()?))
}

/// Of the forms in `server_ports`, it takes a number with `ipv4`, `ipv6` or `ip-in`.
#[unsafe(no_mangle)]
extern "C" fn TSPortDescriptorParse(text: Chars) -> Option<&'static SocketAddr> {
    let (text, mut address) = (text.text(), any_address(false, 0));
    for word in text.split(':') {
        match word.strip_prefix("ip-in=") {
            Some(own) => address.set_ip(own.parse().ok()?),
            None if word.starts_with("ipv") => address = any_address(word == "ipv6", address.port()),
            None => address.set_port(word.parse().ok()?),
        }
    }
    Some(Box::leak(Box::new(address)))
}

#[unsafe(no_mangle)]
extern "C" fn TSPortDescriptorAccept(address: &SocketAddr, cont: Handle<Cont>) -> Code {
    listen_or_log(cont, *address).into()
}

#[unsafe(no_mangle)]
extern "C" fn TSVConnFdCreate(descriptor: c_int) -> Option<Handle<Cont>> {
    // SAFETY: by the contract, the plugin gives up a descriptor that is open.
    let socket = (descriptor >= 0).then(|| unsafe { OwnedFd::from_raw_fd(descriptor) })?;
    let stream = Cont::stream();
    let handle = stream.lend();
    worker::spawn(None, async move |core| match core.adopt(socket) {
        Ok(socket) => serve(stream, core, socket, BytesMut::new()).await,
        Err(why) => {
            let ((input, broken), (output, _)) = (Writer::new(), Writer::new());
            input.cut(why);
            vconn::serve(&stream, &core, broken, output).await;
        }
    });
    Some(handle)
}

#[unsafe(no_mangle)]
extern "C" fn TSHostLookup(cont: Handle<Cont>, name: Chars, len: usize) -> Handle<Action> {
    let name = String::from_utf8_lossy(name.bytes(len)).into_owned();
    Action::new(cont).spawn(None, async move |core, action| {
        let address = core.resolve(&name).await.ok().map(|all| SockAddr::from(SocketAddr::new(all[0], 0)));
        action.deliver(&core, event::HOST_LOOKUP, address.as_ref().map_or(Opaque::NULL, Opaque::of)).await;
    })
}

#[unsafe(no_mangle)]
extern "C" fn TSHostLookupResultAddrGet(result: Option<&SockAddr>) -> Address {
    result.map(Address::of).unwrap_or_default()
}
