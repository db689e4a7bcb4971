//! `tresse status`: shows what a running node sees.

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Context;

use super::DirArg;
use super::table::{plain, table};
use crate::daemon::control;
use crate::identity::Folder;
use crate::types::{DropCounts, LinkStatus, PacketCounts, PathStatus, Rate, Status};

#[derive(clap::Args)]
pub struct Args {
    /// Print JSON, for scripts
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    dir: DirArg,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let status = control::status(&Folder::new(args.dir.path()))?;
    let text =
        if args.json { serde_json::to_string_pretty(&status)? + "\n" } else { render(&status) };
    match io::stdout().write_all(text.as_bytes()) {
        // The reader has seen enough, as `head` does.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {}
        written => written.context("cannot print the status")?,
    }
    Ok(ExitCode::SUCCESS)
}

fn render(status: &Status) -> String {
    let addresses: Vec<_> = status.addresses.iter().map(ToString::to_string).collect();
    let neighbours = status.neighbours.iter().map(|neighbour| {
        let mpr = if neighbour.mpr { "yes" } else { "no" };
        [neighbour.name.clone(), neighbour.address.to_string(), mpr.to_owned()]
    });
    [
        format!(
            "{}  {}  codec {}  weight {:.2}\n",
            plain(&status.name),
            addresses.join("  "),
            status.codec,
            status.weight
        ),
        table(["NEIGHBOUR", "ADDRESS", "MPR"], 3, neighbours)
            .unwrap_or_else(|| "No neighbours yet.\n".into()),
        table(LINK_HEADINGS, 5, status.links.iter().map(link_row))
            .unwrap_or_else(|| "No links yet.\n".into()),
        table(PATH_HEADINGS, 4, status.paths.iter().map(path_row))
            .unwrap_or_else(|| "No paths in use.\n".into()),
        packets(status.packets) + &drops(status.dropped) + &limits(status),
    ]
    .join("\n")
}

const LINK_HEADINGS: [&str; 7] =
    ["LINK TO", "INTERFACE", "ENDPOINT", "KIND", "STATE", "RTT", "METRIC"];

fn link_row(link: &LinkStatus) -> [String; 7] {
    [
        link.neighbour.clone(),
        link.interface.clone(),
        link.endpoint.to_string(),
        link.kind.clone(),
        link.state.clone(),
        link.rtt_ms.map_or("-".into(), milliseconds),
        link.metric.map_or("-".into(), |metric| metric.to_string()),
    ]
}

const PATH_HEADINGS: [&str; 10] =
    ["PATH TO", "INTERFACE", "VIA", "STATE", "RATE", "RTT", "QUEUE", "LOSS", "SENT", "LOST"];

fn path_row(path: &PathStatus) -> [String; 10] {
    [
        path.to.clone(),
        path.interface.clone(),
        if path.via.is_empty() { "-".into() } else { path.via.join(",") },
        path.state.clone(),
        Rate::from_mbit(path.rate_mbit).to_string(),
        milliseconds(path.rtt_ms),
        milliseconds(path.queue_ms),
        format!("{:.1}%", path.loss * 100.0),
        path.sent.to_string(),
        path.lost.to_string(),
    ]
}

fn packets(counts: PacketCounts) -> String {
    let PacketCounts { sent, received, rebuilt, lost, repairs, resent, expired, relayed, rerouted } =
        counts;
    format!(
        "Sent      {sent} packets and {repairs} repairs: \
         {lost} lost on the way, {resent} resent, {expired} expired\n\
         Received  {received} packets: {rebuilt} rebuilt\n\
         Relayed   {relayed} datagrams: {rerouted} rerouted\n"
    )
}

fn drops(counts: DropCounts) -> String {
    let causes = [
        (counts.malformed, "malformed"),
        (counts.forged, "forged"),
        (counts.replayed, "replayed"),
        (counts.unknown_session, "of an unknown session"),
        (counts.forbidden, "forbidden"),
        (counts.no_route, "with no route"),
        (counts.congestion, "for congestion"),
        (counts.over_limit, "over a limit"),
    ];
    let seen = causes.iter().filter(|(count, _)| *count > 0);
    let seen: Vec<_> = seen.map(|(count, cause)| format!("{count} {cause}")).collect();
    format!("Dropped   {}\n", if seen.is_empty() { "nothing".into() } else { seen.join(", ") })
}

fn limits(status: &Status) -> String {
    let reached = status.limits.iter().filter(|(_, count)| **count > 0);
    let reached: Vec<_> = reached.map(|(name, count)| format!("{count} {name}")).collect();
    if reached.is_empty() { String::new() } else { format!("Limits    {}\n", reached.join(", ")) }
}

fn milliseconds(value: f64) -> String {
    format!("{value:.1} ms")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::NeighbourStatus;

    fn busy() -> Status {
        let link = LinkStatus {
            neighbour: "hub".into(),
            interface: "wlan0".into(),
            endpoint: "192.0.2.1:7373".parse().unwrap(),
            kind: "backbone".into(),
            state: "up".into(),
            rtt_ms: Some(12.34),
            metric: Some(256),
            available_mbit: None,
        };
        let pending = LinkStatus {
            interface: "wwan0".into(),
            state: "pending".into(),
            rtt_ms: None,
            metric: None,
            ..link.clone()
        };
        let path = PathStatus {
            to: "camera".into(),
            interface: "wlan0".into(),
            via: vec!["hub".into(), "gate".into()],
            state: "up".into(),
            rate_mbit: 48.0,
            rtt_ms: 30.0,
            queue_ms: 1.5,
            loss: 0.05,
            burst_ms: 2.0,
            mtu: 1472,
            sent: 1100,
            lost: 55,
        };
        let hub = NeighbourStatus { name: "hub".into(), address: [10, 99, 0, 1].into(), mpr: true };
        Status {
            name: "laptop".into(),
            addresses: vec![[10, 99, 0, 2].into(), "fd00::a63:2".parse().unwrap()],
            codec: "mojette".into(),
            weight: 0.617,
            packets: PacketCounts {
                sent: 1000,
                received: 900,
                rebuilt: 40,
                lost: 55,
                repairs: 100,
                resent: 3,
                expired: 1,
                relayed: 7,
                rerouted: 2,
            },
            dropped: DropCounts { forged: 4, no_route: 6, ..DropCounts::default() },
            limits: [("flows".into(), 0), ("handshakes".into(), 5)].into(),
            neighbours: vec![hub],
            links: vec![link, pending],
            paths: vec![path],
        }
    }

    #[test]
    fn the_table_shows_neighbours_links_paths_and_counts() {
        let expected = "\
laptop  10.99.0.2  fd00::a63:2  codec mojette  weight 0.62

NEIGHBOUR  ADDRESS    MPR
hub        10.99.0.1  yes

LINK TO  INTERFACE  ENDPOINT        KIND      STATE        RTT  METRIC
hub      wlan0      192.0.2.1:7373  backbone  up       12.3 ms     256
hub      wwan0      192.0.2.1:7373  backbone  pending        -       -

PATH TO  INTERFACE  VIA       STATE         RATE      RTT   QUEUE  LOSS  SENT  LOST
camera   wlan0      hub,gate  up     48.0 Mbit/s  30.0 ms  1.5 ms  5.0%  1100    55

Sent      1000 packets and 100 repairs: 55 lost on the way, 3 resent, 1 expired
Received  900 packets: 40 rebuilt
Relayed   7 datagrams: 2 rerouted
Dropped   4 forged, 6 with no route
Limits    5 handshakes
";
        assert_eq!(render(&busy()), expected);
    }

    #[test]
    fn a_node_that_is_alone_says_so() {
        let text = render(&Status::default());
        assert!(text.contains("No neighbours yet.") && text.ends_with("Dropped   nothing\n"));
    }

    #[test]
    fn a_name_cannot_steer_the_terminal() {
        let mut status = busy();
        status.links[0].interface = "\x1b[2J\r".into();
        assert!(render(&status).contains(" ?[2J? "));
    }
}
