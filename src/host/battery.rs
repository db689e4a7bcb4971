//! The charge of the machine's batteries, as Linux gives it in sysfs.

use std::fs;
use std::path::Path;

const SUPPLIES: &str = "/sys/class/power_supply";

/// What is left, from 0 to 1, while the machine runs on its batteries.
pub fn battery_level() -> Option<f64> {
    level_in(Path::new(SUPPLIES))
}

struct Battery {
    level: f64,
    /// What it holds when full, in a unit that one machine's batteries share.
    size: f64,
    draining: bool,
}

fn level_in(supplies: &Path) -> Option<f64> {
    let folders = fs::read_dir(supplies).ok()?.flatten();
    let batteries: Vec<_> = folders.filter_map(|folder| read(&folder.path())).collect();
    let left: f64 = batteries.iter().map(|battery| battery.level * battery.size).sum();
    let size: f64 = batteries.iter().map(|battery| battery.size).sum();
    batteries.iter().any(|battery| battery.draining).then(|| left / size)
}

fn read(supply: &Path) -> Option<Battery> {
    let text = |name: &str| Some(fs::read_to_string(supply.join(name)).ok()?.trim().to_owned());
    let is = |name, value| text(name).is_some_and(|text| text == value);
    let number = |name| text(name)?.parse::<u32>().ok().map(f64::from);
    // The battery of a mouse or a headset has the scope of a device.
    if !is("type", "Battery") || is("scope", "Device") || is("present", "0") {
        return None;
    }
    let size = number("energy_full").or_else(|| number("charge_full")).filter(|&size| size > 0.0);
    let level = match number("capacity") {
        Some(percent) => percent / 100.0,
        None => number("energy_now").or_else(|| number("charge_now"))? / size?,
    };
    let draining = is("status", "Discharging");
    Some(Battery { level: level.min(1.0), size: size.unwrap_or(1.0), draining })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The level of a machine with these supplies, each a list of `file=contents`.
    fn level(supplies: &[&str]) -> Option<f64> {
        let scratch = tempfile::tempdir().unwrap();
        for (index, supply) in supplies.iter().enumerate() {
            let folder = scratch.path().join(index.to_string());
            fs::create_dir(&folder).unwrap();
            for (name, value) in supply.split(' ').filter_map(|pair| pair.split_once('=')) {
                fs::write(folder.join(name), format!("{value}\n")).unwrap();
            }
        }
        level_in(scratch.path())
    }

    #[test]
    fn a_machine_on_mains_power_has_no_level() {
        assert_eq!(level_in(Path::new("/no/such/folder")), None);
        assert_eq!(level(&["type=Mains online=1"]), None);
        assert_eq!(level(&["type=Battery status=Charging capacity=20"]), None);
        assert_eq!(level(&["type=Battery scope=Device status=Discharging capacity=5"]), None);
    }

    #[test]
    fn batteries_count_by_their_size() {
        let small = "type=Battery status=Discharging capacity=25 energy_full=20000000";
        let large = "type=Battery status=Unknown energy_now=45000000 energy_full=60000000";
        assert_eq!(level(&[small, "type=Battery present=0 capacity=0"]), Some(0.25));
        assert_eq!(level(&[small, large]), Some(0.625));
    }

    #[test]
    fn a_reading_that_makes_no_sense_is_left_out_or_capped() {
        assert_eq!(level(&["type=Battery status=Discharging capacity=-1"]), None);
        assert_eq!(level(&["type=Battery status=Discharging charge_now=5 charge_full=0"]), None);
        assert_eq!(level(&["type=Battery status=Discharging capacity=104"]), Some(1.0));
    }
}
