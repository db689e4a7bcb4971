//! A call and a download over Wi-Fi and cellular in virtual time, while the Wi-Fi fails.
//!
//!     cargo run --release --example network

use std::time::Duration;

use tresse::sim::{Call, LinkModel, Network, Rate};

fn link(mbit: f64, delay_ms: u64, loss: f64) -> LinkModel {
    let mut model = LinkModel::default();
    model.rate = Some(Rate::from_mbit(mbit));
    model.queue = Some(200_000);
    model.delay = Duration::from_millis(delay_ms);
    model.loss = loss;
    model
}

fn main() {
    let second = Duration::from_secs(1);
    let mut network = Network::new(1);
    let (server, laptop) = (network.add_node("server"), network.add_node("laptop"));
    let wifi = network.connect(server, laptop, link(40.0, 8, 0.03));
    network.connect(server, laptop, link(20.0, 25, 0.01));
    network.run_for(2 * second);

    let call = network.start_call(server, laptop, Call::voice(12 * second));
    let download = network.start_transfer(server, laptop);
    for elapsed in 0..12 {
        let dead = (4..8).contains(&elapsed);
        network.change_link(wifi, |model| model.dead = dead);
        let before = network.transfer_report(download).bytes;
        network.run_for(second);
        let rate = Rate::of((network.transfer_report(download).bytes - before) as usize, second);
        println!(
            "{elapsed:2} s  Wi-Fi {:4}  download {rate:>12}",
            if dead { "dead" } else { "up" }
        );
    }
    network.run_for(second);

    let report = network.call_report(call);
    let missed = report.missed(Duration::from_millis(150));
    println!("call: {missed} of {} packets late or lost", report.delays.len());
    println!("packets rebuilt by the code: {}", network.status(laptop).packets.rebuilt);
}
