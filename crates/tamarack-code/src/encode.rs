//! Systematic encoding, in two stages: the parity racks' leading shards from the data, then each
//! rack's other shards from its leading ones.

use crate::code::Operation;
use crate::error::ensure;
use crate::transform::symbol_bytes;
use crate::{Code, CodeError, Layout};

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
        ensure(data.len() == profile.data_shards(), "wrong number of data shards")?;
        ensure(data.len() + parity.len() == profile.shards(), "wrong number of parity shards")?;
        let symbol_bytes = symbol_bytes(data, profile.rows())?;
        ensure(parity.iter().all(|shard| shard.len() == data[0].len()), "buffers differ in length")?;
        let encoder = self.transform(Operation::Encode, |circuit| {
            let (rows, sources) = (0..profile.rows(), Vec::from_iter(profile.data_slots().iter()));
            let targets = (profile.data_racks()..profile.racks()).flat_map(|it| profile.leading_slots(it).iter());
            let mut leading = circuit.inputs(sources.len(), rows.len());
            leading.extend(profile.decode(circuit, (&sources, leading.clone()), targets.collect(), rows.clone())?);
            let mut parity = Vec::new();
            for (rack, shards) in leading.chunks(profile.locality()).enumerate() {
                let sources = profile.leading_slots(rack);
                parity.extend(shards.iter().filter(|_| rack >= profile.data_racks()).cloned());
                parity.extend(profile.evaluate(
                    circuit,
                    (sources, shards),
                    profile.rack_slots(rack) - sources,
                    rows.clone(),
                ));
            }
            Ok(parity)
        })?;
        encoder.fill(symbol_bytes, |buffer, row| data[buffer].get(row * symbol_bytes..), parity)
    }
}
