//! The socket options that records ask for.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use nix::sys::socket::setsockopt;
use nix::sys::socket::sockopt::{IpBindAddressNoPort, TcpFastOpenConnect};
use nix::{getsockopt_impl, setsockopt_impl, sockopt_impl};
use ringroad_config::{Records, SocketFlags};
use socket2::{Domain, Socket, Type};

sockopt_impl!(DeferAccept, Both, libc::IPPROTO_TCP, libc::TCP_DEFER_ACCEPT, usize);
sockopt_impl!(FastOpenQueue, Both, libc::IPPROTO_TCP, libc::TCP_FASTOPEN, usize);
sockopt_impl!(TransparentV4, Both, libc::IPPROTO_IP, libc::IP_TRANSPARENT, bool);
sockopt_impl!(TransparentV6, Both, libc::IPPROTO_IPV6, libc::IPV6_TRANSPARENT, bool);

/// Where an origin connection comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// What `outgoing_ip_to_bind` says, or else what the kernel chooses.
    Usual,
    Own(IpAddr),
    /// An address that is not this host's. Its port may be 0.
    Foreign(SocketAddr),
}

/// What both directions have a record for.
struct Options<'a> {
    /// How the records' names end.
    direction: &'static str,
    flags: SocketFlags,
    receive_bytes: Option<usize>,
    send_bytes: Option<usize>,
    mark: u32,
    tos: u8,
    congestion: Option<&'a str>,
}

/// A socket that is ready to connect to `address`, with the outbound options of `records` and its local address.
pub fn origin_socket(address: SocketAddr, records: &Records) -> io::Result<Socket> {
    origin_socket_from(Source::Usual, address, records)
}

pub fn origin_socket_from(source: Source, address: SocketAddr, records: &Records) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    let options = Options {
        direction: "out",
        flags: records.net_sock_option_flag_out,
        receive_bytes: records.net_sock_recv_buffer_size_out,
        send_bytes: records.net_sock_send_buffer_size_out,
        mark: records.net_sock_packet_mark_out,
        tos: records.net_sock_packet_tos_out,
        congestion: records.net_tcp_congestion_control_out.as_deref(),
    };
    options.set(&socket, records)?;
    if options.flags.fast_open {
        setsockopt(&socket, TcpFastOpenConnect, &true).map_err(blame("sock_option_flag", "out"))?;
    }
    let local = match source {
        Source::Usual => match records.outgoing_ip_to_bind.iter().find(|own| own.is_ipv4() == address.is_ipv4()) {
            Some(&own) => SocketAddr::new(own, 0),
            None => return Ok(socket),
        },
        Source::Own(own) => SocketAddr::new(own, 0),
        Source::Foreign(client) => {
            set_transparent(&socket, true)?;
            socket.set_reuse_address(true)?;
            client
        }
    };
    // A port chosen now could not be shared between origins, and ports would run out.
    setsockopt(&socket, IpBindAddressNoPort, &true)?;
    socket.bind(&local.into())?;
    Ok(socket)
}

pub(crate) fn set_transparent(socket: &Socket, is_on: bool) -> io::Result<()> {
    let outcome = match socket.domain()? {
        Domain::IPV6 => setsockopt(socket, TransparentV6, &is_on),
        _ => setsockopt(socket, TransparentV4, &is_on),
    };
    outcome.map_err(|error| {
        let cause = format!("transparent proxying takes root, CAP_NET_RAW or CAP_NET_ADMIN: {error}");
        io::Error::new(io::Error::from(error).kind(), cause)
    })
}

pub(crate) fn set_inbound(listener: &Socket, records: &Records) -> io::Result<()> {
    let options = Options {
        direction: "in",
        flags: records.net_sock_option_flag_in,
        receive_bytes: records.net_sock_recv_buffer_size_in,
        send_bytes: records.net_sock_send_buffer_size_in,
        mark: records.net_sock_packet_mark_in,
        tos: records.net_sock_packet_tos_in,
        congestion: records.net_tcp_congestion_control_in.as_deref(),
    };
    options.set(listener, records)?;
    if let Some(bytes) = records.net_sock_mss_in {
        listener.set_tcp_mss(bytes).map_err(blame("sock_mss", "in"))?;
    }
    if options.flags.fast_open {
        let queue = records.net_sock_option_tfo_queue_size_in as usize;
        setsockopt(listener, FastOpenQueue, &queue).map_err(blame("sock_option_tfo_queue_size", "in"))?;
    }
    // It is off by default: it holds back a connection whose server speaks first, and hides idle ones from every limit.
    if let Some(time) = records.net_defer_accept {
        setsockopt(listener, DeferAccept, &(time.as_secs().min(i32::MAX as u64) as usize))?;
    }
    Ok(())
}

impl Options<'_> {
    fn set(&self, socket: &Socket, records: &Records) -> io::Result<()> {
        let flags = self.flags;
        if flags.no_delay {
            socket.set_tcp_nodelay(true)?;
        }
        if flags.keep_alive {
            socket.set_keepalive(true)?;
        }
        if flags.zero_linger {
            socket.set_linger(Some(Duration::ZERO))?;
        }
        if flags.packet_mark {
            socket.set_mark(self.mark).map_err(blame("sock_packet_mark", self.direction))?;
        }
        if flags.packet_tos {
            match socket.domain()? {
                Domain::IPV6 => socket.set_tclass_v6(self.tos.into())?,
                _ => socket.set_tos_v4(self.tos.into())?,
            }
        }
        if flags.notsent_lowat {
            socket.set_tcp_notsent_lowat(records.net_sock_notsent_lowat)?;
        }
        if let Some(name) = self.congestion {
            socket.set_tcp_congestion(name.as_bytes()).map_err(blame("tcp_congestion_control", self.direction))?;
        }
        self.receive_bytes.map_or(Ok(()), |bytes| socket.set_recv_buffer_size(bytes))?;
        self.send_bytes.map_or(Ok(()), |bytes| socket.set_send_buffer_size(bytes))
    }
}

/// Names the record whose value the kernel refused.
fn blame<E: Into<io::Error>>(record: &str, direction: &str) -> impl FnOnce(E) -> io::Error {
    move |error| {
        let error = error.into();
        io::Error::new(error.kind(), format!("the kernel refuses proxy.config.net.{record}_{direction}: {error}"))
    }
}

#[cfg(test)]
mod tests {
    use std::net::TcpStream;

    use nix::sys::socket::getsockopt;
    use socket2::SockRef;

    use super::*;
    use crate::listen_as_configured;

    const LOOPBACK: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), 0);

    /// `settings` are `name=value` words, in which `*` stands for the direction.
    fn records(direction: &str, settings: &str) -> Records {
        let mut records = Records::default();
        for (name, value) in settings.replace('*', direction).split_whitespace().filter_map(|word| word.split_once('='))
        {
            records.set(&format!("proxy.config.{name}"), value).unwrap();
        }
        records
    }

    /// A client's connection and an origin's socket.
    fn both(settings: &str) -> [io::Result<Socket>; 2] {
        let accepted = listen_as_configured(LOOPBACK, 1, &records("in", settings)).map(|listeners| {
            let _client = TcpStream::connect(listeners[0].local_addr().unwrap()).unwrap();
            listeners[0].accept().unwrap().0.into()
        });
        [accepted, origin_socket(LOOPBACK, &records("out", settings))]
    }

    #[test]
    fn connections_in_both_directions_get_their_options() {
        let settings = "net.sock_option_flag_*=102 net.sock_packet_tos_*=0x20 net.sock_notsent_lowat=4000 \
            net.sock_recv_buffer_size_*=20000 net.sock_send_buffer_size_*=30000 net.tcp_congestion_control_*=reno";
        for socket in both(settings).map(Result::unwrap) {
            assert!(!socket.tcp_nodelay().unwrap() && socket.keepalive().unwrap());
            assert_eq!(socket.linger().unwrap(), Some(Duration::ZERO));
            assert_eq!((socket.tos_v4().unwrap(), socket.tcp_notsent_lowat().unwrap()), (0x20, 4000));
            // The kernel doubles what it is asked for.
            assert_eq!((socket.recv_buffer_size().unwrap(), socket.send_buffer_size().unwrap()), (40_000, 60_000));
            assert!(socket.tcp_congestion().unwrap().starts_with(b"reno"));
        }
    }

    #[test]
    fn a_value_without_its_flag_is_not_applied() {
        for socket in both("net.sock_packet_tos_*=0x20 net.sock_packet_mark_*=7").map(Result::unwrap) {
            assert!(socket.tcp_nodelay().unwrap() && !socket.keepalive().unwrap());
            assert_eq!((socket.tos_v4().unwrap(), socket.mark().unwrap()), (0, 0));
        }
    }

    #[test]
    fn a_mark_is_set_unless_it_takes_a_capability_that_is_missing() {
        for outcome in both("net.sock_option_flag_*=16 net.sock_packet_mark_*=7") {
            match outcome {
                Ok(socket) => assert_eq!(socket.mark().unwrap(), 7),
                Err(error) => assert_eq!(error.kind(), io::ErrorKind::PermissionDenied),
            }
        }
    }

    #[test]
    fn a_value_that_the_kernel_refuses_is_named() {
        for outcome in both("net.tcp_congestion_control_*=nonsense") {
            assert!(outcome.unwrap_err().to_string().contains("proxy.config.net.tcp_congestion_control_"));
        }
    }

    #[test]
    fn listeners_get_the_options_that_only_they_have() {
        let listener = |settings| listen_as_configured(LOOPBACK, 1, &records("in", settings)).unwrap().remove(0);

        let tuned = listener(
            "net.sock_mss_in=1000 net.sock_option_flag_in=8 net.sock_option_tfo_queue_size_in=9 net.defer_accept=1",
        );

        assert_eq!(SockRef::from(&tuned).tcp_mss().unwrap(), 1000);
        assert_eq!((getsockopt(&tuned, FastOpenQueue), getsockopt(&tuned, DeferAccept)), (Ok(9), Ok(1)));
        assert_eq!(getsockopt(&listener(""), DeferAccept), Ok(0));
    }

    #[test]
    fn origin_connections_come_from_the_address_of_their_family() {
        let listener = listen_as_configured(LOOPBACK, 1, &Records::default()).unwrap().remove(0);
        let address = listener.local_addr().unwrap();
        let socket = origin_socket(address, &records("out", "outgoing_ip_to_bind=[::1],127.0.0.5")).unwrap();

        socket.connect(&address.into()).unwrap();

        assert_eq!(listener.accept().unwrap().1.ip().to_string(), "127.0.0.5");
    }

    #[test]
    fn origin_connections_may_open_fast_where_the_kernel_allows_it() {
        match origin_socket(LOOPBACK, &records("out", "net.sock_option_flag_out=8")) {
            Ok(socket) => assert_eq!(getsockopt(&socket, TcpFastOpenConnect), Ok(true)),
            Err(error) => assert_eq!(error.kind(), io::ErrorKind::Unsupported),
        }
    }
}
