#include "store/epoch/import_marks.h"

#include "store/api/limits.h"

namespace varve {
namespace {

/// Keeps a volume's marks within one note. The oldest go first.
constexpr std::size_t kMaxMarks = 128;

std::string mark_key(const Volume& volume) { return fmt::format("+import {}", raw(volume.id)); }

}  // namespace

bool is_incomplete_at(const Catalog& catalog, const Volume& volume, Epoch epoch) {
  for (const Volume* layer = &volume;;) {
    const auto later = layer->import_marks.upper_bound(epoch);
    if (later != layer->import_marks.begin()) return std::prev(later)->second;
    if (!layer->origin) return false;
    epoch = layer->origin->epoch;
    layer = &catalog.volumes.at(layer->origin->volume);
  }
}

void mark_staging(const Catalog& catalog, Volume& volume, bool is_incomplete) {
  const Epoch staging = volume.shard->staging;
  volume.import_marks.erase(staging);
  if (is_incomplete_at(catalog, volume, staging) == is_incomplete) return;
  volume.import_marks[staging] = is_incomplete;
  if (volume.import_marks.size() > kMaxMarks)
    volume.import_marks.erase(volume.import_marks.begin());
}

void apply_import_mark(Catalog& catalog, const Command& command) {
  Volume* volume = catalog.find(command.volume);
  const bool begins = command.text == kIncompleteMark;
  if (volume == nullptr || command.lease != LeaseId{}) return;
  if (begins || command.text == kCompleteMark) mark_staging(catalog, *volume, begins);
  // A client that comes back must not go on with what it has cached.
  if (begins) ++volume->resets;
}

std::map<std::string, Note> notes_with_marks(const Shard& shard) {
  std::map<std::string, Note> notes = shard.notes;
  for (const Volume* volume : shard.volumes) {
    if (volume->import_marks.empty() || notes.size() >= kMaxNotes) continue;
    Blob bytes;
    Encoder out(bytes);
    out.varint(volume->import_marks.size());
    for (const auto& [epoch, is_incomplete] : volume->import_marks) {
      out.varint(epoch);
      out.varint(is_incomplete);
    }
    notes[mark_key(*volume)].text.assign(reinterpret_cast<const char*>(bytes.data()), bytes.size());
  }
  return notes;
}

bool take_marks_from_notes(Shard& shard) {
  for (Volume* volume : shard.volumes) {
    const auto note = shard.notes.extract(mark_key(*volume));
    if (!note) continue;
    Decoder in(std::as_bytes(std::span(note.mapped().text)));
    for (std::size_t left = in.up_to(kMaxMarks); left > 0; --left) {
      const Epoch epoch = in.up_to(shard.staging);
      volume->import_marks[epoch] = in.flag();
    }
    if (!in.is_complete()) return false;
  }
  return true;
}

}  // namespace varve
