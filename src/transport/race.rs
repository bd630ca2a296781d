//! Finds one of a name's addresses that answers: Happy Eyeballs, RFC 8305.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::Poll;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::{Cause, Error, budget};

/// How long an address has to itself before the next one is tried beside it, and the least.
const HEAD_START: Duration = Duration::from_millis(250);
const LEAST_HEAD_START: Duration = Duration::from_millis(100);

/// When sockets are short, the next address takes the place of the last, which therefore gets longer.
const TURN_WHEN_SHORT: Duration = Duration::from_millis(1500);

/// `preferred` first, and then IPv6 and IPv4 in turns, each in the order given.
pub fn ordered(mut addresses: Vec<SocketAddr>, preferred: Option<SocketAddr>) -> Vec<SocketAddr> {
    addresses.sort_by_key(|address| Some(*address) != preferred);
    let leads_with_v6 = addresses.first().is_some_and(SocketAddr::is_ipv6);
    let (mut leading, mut other): (VecDeque<_>, VecDeque<_>) =
        addresses.drain(..).partition(|address| address.is_ipv6() == leads_with_v6);
    while !leading.is_empty() || !other.is_empty() {
        addresses.extend(leading.pop_front());
        addresses.extend(other.pop_front());
    }
    addresses
}

/// Gives the first connection that opens. The caller stops it at `deadline`.
pub async fn first_to_connect<T, F: Future<Output = Result<T, Error>>>(
    addresses: &[SocketAddr],
    deadline: Instant,
    connect: impl Fn(SocketAddr) -> F,
) -> Result<(SocketAddr, T), Error> {
    let share = deadline.saturating_duration_since(Instant::now()) / (addresses.len() as u32 + 1);
    let (mut running, mut errors) = (Vec::new(), Vec::new());
    let mut untried = addresses.iter().copied();
    loop {
        running.extend(untried.next().map(|address| (address, Box::pin(connect(address)))));
        if running.is_empty() {
            return Err(most_telling(errors));
        }
        let may_overlap = budget::has_spare_sockets();
        let turn = match untried.len() {
            0 => Duration::MAX,
            _ if may_overlap => share.clamp(LEAST_HEAD_START, HEAD_START),
            _ => share.clamp(HEAD_START, TURN_WHEN_SHORT),
        };
        match timeout(turn, next_finished(&mut running)).await {
            Ok((address, Ok(connection))) => return Ok((address, connection)),
            Ok((_, Err(error))) => errors.push(error),
            Err(_) if may_overlap => {}
            Err(_) => running.clear(),
        }
    }
}

async fn next_finished<F: Future>(running: &mut Vec<(SocketAddr, Pin<Box<F>>)>) -> (SocketAddr, F::Output) {
    poll_fn(|cx| {
        for at in 0..running.len() {
            if let Poll::Ready(result) = running[at].1.as_mut().poll(cx) {
                return Poll::Ready((running.remove(at).0, result));
            }
        }
        Poll::Pending
    })
    .await
}

/// A shortage of ours comes first, since the address that it kept us from might have answered. That
/// this host has no route for one family comes last.
fn most_telling(errors: Vec<Error>) -> Error {
    let rank = |error: &Error| (error.cause != Cause::Local, error.message.contains(super::tcp::NO_ROUTE));
    let best = errors.into_iter().min_by_key(rank);
    best.unwrap_or_else(|| Cause::Unreachable.because("DNS: the name has no address"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn addresses(text: &str) -> Vec<SocketAddr> {
        text.split(' ').map(|ip| SocketAddr::new(ip.parse().unwrap(), 80)).collect()
    }

    #[test]
    fn families_take_turns_after_the_address_that_answered_last() {
        let found = addresses("::1 ::2 ::3 127.0.0.1 127.0.0.2");
        assert_eq!(ordered(found.clone(), None), addresses("::1 127.0.0.1 ::2 127.0.0.2 ::3"));
        assert_eq!(ordered(found.clone(), Some(found[4])), addresses("127.0.0.2 ::1 127.0.0.1 ::2 ::3"));
    }
}
