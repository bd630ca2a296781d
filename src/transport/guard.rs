//! Which addresses a guarded endpoint may reach. The ranges follow IANA's special-purpose registries.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

const fn v4([a, b, c]: [u8; 3], length: u8) -> Ipv4Net {
    Ipv4Net::new_assert(Ipv4Addr::new(a, b, c, 0), length)
}

const fn v6([a, b]: [u16; 2], length: u8) -> Ipv6Net {
    Ipv6Net::new_assert(Ipv6Addr::new(a, b, 0, 0, 0, 0, 0, 0), length)
}

const SPECIAL_V4: [Ipv4Net; 14] = [
    v4([0, 0, 0], 8),       // this network
    v4([10, 0, 0], 8),      // private
    v4([100, 64, 0], 10),   // carrier-grade NAT
    v4([127, 0, 0], 8),     // loopback
    v4([169, 254, 0], 16),  // link-local, with cloud metadata services
    v4([172, 16, 0], 12),   // private
    v4([192, 0, 0], 24),    // protocol assignments
    v4([192, 0, 2], 24),    // documentation
    v4([192, 88, 99], 24),  // 6to4 relays
    v4([192, 168, 0], 16),  // private
    v4([198, 18, 0], 15),   // benchmarking
    v4([198, 51, 100], 24), // documentation
    v4([203, 0, 113], 24),  // documentation
    v4([224, 0, 0], 3),     // multicast, reserved and broadcast
];

/// Everything outside it is loopback, local, multicast or unassigned.
const GLOBAL_V6: Ipv6Net = v6([0x2000, 0], 3);

const SPECIAL_V6: [Ipv6Net; 4] = [
    v6([0x2001, 0], 23),     // protocol assignments, with Teredo
    v6([0x2001, 0xdb8], 32), // documentation
    v6([0x2002, 0], 16),     // 6to4
    v6([0x3fff, 0], 20),     // documentation
];

const NAT64: Ipv6Net = v6([0x64, 0xff9b], 96);

pub fn refuses(ip: IpAddr, allow: &[IpNet]) -> bool {
    let reached = match ip {
        IpAddr::V6(ip) if NAT64.contains(&ip) => Ipv4Addr::from_bits(ip.to_bits() as u32).into(),
        _ => ip.to_canonical(),
    };
    let public = match reached {
        IpAddr::V4(ip) => !SPECIAL_V4.iter().any(|range| range.contains(&ip)),
        IpAddr::V6(ip) => GLOBAL_V6.contains(&ip) && !SPECIAL_V6.iter().any(|range| range.contains(&ip)),
    };
    !public && !allow.iter().any(|range| range.contains(&reached) || range.contains(&ip))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::transport::SecretUrl;

    #[test]
    fn addresses_that_are_not_public_are_refused() {
        let addresses = "0.0.0.0 0.1.2.3 10.255.255.255 100.64.0.0 100.127.255.255 127.0.0.1 127.9.9.9 \
            169.254.169.254 172.16.0.0 172.31.255.255 192.0.0.192 192.0.2.1 192.168.0.1 198.19.0.1 \
            198.51.100.1 203.0.113.1 224.0.0.1 240.0.0.1 255.255.255.255 :: ::1 ::127.0.0.1 ::ffff:10.0.0.1 \
            ::ffff:0:7f00:1 64:ff9b::a9fe:a9fe 64:ff9b:1::1 100::1 2001::1 2001:db8::1 2002:7f00:1:: 3fff::1 \
            fc00::1 fd00:ec2::254 fe80::1 fec0::1 ff02::1";
        for ip in addresses.split_whitespace() {
            assert!(refuses(ip.parse().unwrap(), &[]), "{ip}");
        }
    }

    #[test]
    fn their_public_neighbours_are_not() {
        let addresses = "1.0.0.0 9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0 172.15.255.255 172.32.0.0 \
            192.0.1.1 198.20.0.0 223.255.255.255 ::ffff:11.0.0.1 64:ff9b::b00:1 2001:200::1 2a00::1";
        for ip in addresses.split_whitespace() {
            assert!(!refuses(ip.parse().unwrap(), &[]), "{ip}");
        }
    }

    #[test]
    fn allow_opens_its_ranges_in_every_spelling_and_no_others() {
        let allow = ["10.1.0.0/16".parse().unwrap()];
        let refused =
            ["10.1.2.3", "::ffff:10.1.2.3", "10.2.0.0"].map(|ip| refuses(ip.parse().unwrap(), &allow));
        assert_eq!(refused, [false, false, true]);
    }

    #[test]
    fn odd_spellings_in_a_url_are_seen_as_addresses() {
        for host in ["2130706433", "0x7f.1", "0177.0.0.1", "127.1", "①②⑦.0.0.1", "[::ffff:7f00:1]", "0"]
        {
            let url: SecretUrl = format!("http://{host}/").parse().unwrap();
            assert!(refuses(url.ip().unwrap(), &[]), "{host}");
        }
    }
}
