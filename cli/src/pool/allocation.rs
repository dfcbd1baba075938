//! A pool's free space and write amplification as text.

use target::api::{Allocation, show_size};

use crate::output::table;

/// The length of a bar for all the areas.
const BAR: u64 = 40;

pub fn show(allocation: &Allocation) -> String {
    let histogram = &allocation.free_histogram;
    let all: u64 = histogram.iter().copied().map(u64::from).sum();
    let row = |(bin, &areas): (usize, &u32)| {
        let share = match 10 * bin {
            100 => "100%".into(),
            least => format!("{least}-{}%", least + 9),
        };
        let bar = (u64::from(areas) * BAR).div_ceil(all) as usize;
        [share, areas.to_string(), "#".repeat(bar)]
    };
    let rows = histogram.iter().enumerate().filter(|(_, areas)| **areas > 0).map(row);
    let mut text = table([">FREE", ">AREAS", ""], rows);
    text += &format!(
        "\nFragmentation:        {:.1}% of the free space is in partly used areas\n",
        100.0 * allocation.fragmentation
    );
    if let Some(parts) = allocation.write_amplification.map(|parts| parts.named()) {
        let total: f64 = parts.iter().map(|(_, part)| part).sum();
        let parts = parts.map(|(name, part)| format!("{name} {part:.2}")).join(", ");
        let host = show_size(allocation.host_bytes);
        text += &format!("Write amplification:  {total:.2} ({parts}), on {host} from hosts\n");
    }
    text
}
