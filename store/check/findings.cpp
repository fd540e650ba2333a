#include "store/check/findings.h"

namespace varve {

bool Findings::is_listing() const {
  constexpr std::size_t kMaxListed = 1000;
  return report_.damage.size() < kMaxListed;
}

void Findings::add(Damage damage) {
  if (!report_.damage.empty()) {
    Damage& last = report_.damage.back();
    if (!damage.volume.empty() && last.volume == damage.volume && last.what == damage.what &&
        last.epochs == damage.epochs && last.range.end() == damage.range.offset) {
      last.range.length += damage.range.length;
      return;
    }
  }
  ++report_.damage_found;
  if (damage.repaired) ++report_.damage_repaired;
  if (is_listing()) report_.damage.push_back(std::move(damage));
}

void Findings::add(Damage damage, std::string_view thing, const Verifier::Verdict& verdict) {
  if (verdict.bad_replicas == 0) return;
  damage.repaired = verdict.healed_replicas == verdict.bad_replicas;
  damage.what = verdict.bytes ? fmt::format("one replica of {} is damaged", thing)
                              : fmt::format("{} is damaged, and has no sound replica", thing);
  add(std::move(damage));
}

Result<> Findings::advance(std::uint64_t bytes) {
  report_.checked_bytes += bytes;
  const std::uint64_t done = report_.checked_bytes;
  if (!options_.progress || options_.progress(done, std::max(done, total_bytes_))) return {};
  return fail(Errc::closed, "the check was stopped");
}

}  // namespace varve
