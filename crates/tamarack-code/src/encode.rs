//! Systematic encoding, in two stages that run a row at a time so that the second finds its
//! inputs in cache: the parity racks' leading shards from the data, then each rack's other shards
//! from its leading ones.

use crate::error::ensure;
use crate::transform::symbol_bytes;
use crate::{Code, CodeError, Layout, SlotSet};

impl Code {
    /// Pads `data` and returns every shard of its stripe, by slot.
    pub fn encode(&self, data: &[u8]) -> Vec<Vec<u8>> {
        let layout = Layout::new(self.profile, data.len());
        let mut shards = vec![vec![0; layout.shard_bytes()]; self.profile.shards()];
        let data_slots = self.profile.data_slots();
        for (slot, run) in data_slots.iter().zip(data.chunks(layout.shard_bytes())) {
            shards[slot][..run.len()].copy_from_slice(run);
        }
        let (mut inputs, mut outputs) = (Vec::new(), Vec::new());
        for (slot, shard) in shards.iter_mut().enumerate() {
            if data_slots.contains(slot) { inputs.push(&shard[..]) } else { outputs.push(&mut shard[..]) }
        }
        self.encode_parity(&inputs, &mut outputs).expect("the buffers were made to fit");
        shards
    }

    /// Fills the `parity` shards from the `data` shards. Both are in slot order.
    pub fn encode_parity(&self, data: &[&[u8]], parity: &mut [&mut [u8]]) -> Result<(), CodeError> {
        let profile = &self.profile;
        let (width, locality) = (profile.width(), profile.locality());
        ensure(data.len() == profile.data_shards(), "wrong number of data shards")?;
        ensure(data.len() + parity.len() == profile.shards(), "wrong number of parity shards")?;
        let symbol_bytes = symbol_bytes(data, profile.rows())?;
        ensure(parity.iter().all(|shard| shard.len() == data[0].len()), "buffers differ in length")?;

        let parity_racks = profile.data_racks()..profile.racks();
        let leading: SlotSet = parity_racks.flat_map(|rack| profile.leading_slots(rack).iter()).collect();
        let across = self.decoder(profile.data_slots().iter().collect(), leading)?;
        let within = (0..profile.racks()).map(|rack| {
            let leading = profile.leading_slots(rack);
            self.decoder(leading.iter().collect(), profile.rack_slots(rack) - leading)
        });
        let within = within.collect::<Result<Vec<_>, _>>()?;

        let (mut firsts, mut seconds) = (Vec::new(), Vec::new());
        for (slot, shard) in (profile.all_slots() - profile.data_slots()).iter().zip(parity) {
            let stage = if leading.contains(slot) { &mut firsts } else { &mut seconds };
            stage.push(shard.chunks_mut(symbol_bytes));
        }
        for row in 0..profile.rows() {
            let mut first: Vec<&mut [u8]> = firsts.iter_mut().filter_map(Iterator::next).collect();
            let mut second: Vec<&mut [u8]> = seconds.iter_mut().filter_map(Iterator::next).collect();
            let mut known = Vec::with_capacity(profile.racks() * locality);
            known.extend(data.iter().map(|shard| &shard[row * symbol_bytes..][..symbol_bytes]));
            across.apply_symbols(row, &known, &mut first);
            known.extend(first.iter().map(|symbol| &**symbol));
            let racks = known.chunks(locality).zip(second.chunks_mut(width - locality));
            for (transform, (inputs, outputs)) in within.iter().zip(racks) {
                transform.apply_symbols(row, inputs, outputs);
            }
        }
        Ok(())
    }
}
