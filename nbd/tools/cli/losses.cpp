#include "nbd/tools/cli/losses.h"

#include <algorithm>

#include "nbd/tools/cli/quantities.h"
#include "nbd/tools/cli/views.h"
#include "nbd/tools/session/session.h"
#include "store/api/names.h"

namespace varve {
namespace {

class LossFinder {
 public:
  LossFinder(const std::string& store, const Json& request)
      : session_(store, Need::query), request_(request) {}

  Result<Losses> run() {
    const std::string command = request_.at("command");
    name_ = request_.at(command == "remove" ? "volume" : "name");
    VARVE_TRY(read_shard());
    if (command == "slip") {
      add_labelled_snapshots(std::min(request_.value("epoch", 0UL), hce_));
    } else {
      VARVE_TRY(command == "remove" ? add_removal() : add_abort());
    }
    return losses_;
  }

 private:
  /// With "from", stat does not wait for exact figures.
  Result<Json> stat_at_once(const std::string& name) {
    return session_.call({{"command", "stat"}, {"name", name}, {"from", 0U}});
  }

  Result<> read_shard() {
    for (Result<Json> page = stat_at_once(name_);; page = session_.call(page->at("next"))) {
      VARVE_TRY(page);
      for (const Json& snapshot : page->at("snapshots")) snapshots_.push_back(snapshot);
      shard_ = *page;
      if (!page->contains("next")) break;
    }
    hce_ = shard_.at("hce");
    const Result<Json> listed = session_.call({{"command", "list"}});
    VARVE_TRY(listed);
    for (const Json& volume : listed->at("volumes")) {
      if (volume.at("shard") == shard_.at("shard")) volumes_.push_back(volume.at("name"));
    }
    return {};
  }

  void add_labelled_snapshots(std::uint64_t before) {
    for (const Json& snapshot : snapshots_) {
      if (snapshot.at("epoch") >= before || !has_text(snapshot, "label")) continue;
      losses_.push_back(fmt::format("snapshot {}, labelled {}, of {}", text_at(snapshot, "epoch"),
                                    quote(text_at(snapshot, "label")), text_at(snapshot, "time")));
    }
  }

  /// What a clone shares with its origin does not count.
  Result<> add_all_data(const std::string& volume) {
    const Result<Json> found = session_.call({{"command", "stat"}, {"name", volume}});
    VARVE_TRY(found);
    // While a server is busy, the figure can lack the latest writes.
    if (found->at("logical_bytes") == 0 && found->at("reclaiming") == false) return {};
    losses_.push_back(fmt::format("all that was written to {}, which was never committed ({})",
                                  quote(volume), size_at(*found, "logical_bytes")));
    return {};
  }

  Result<> add_uncommitted_data(const std::string& volume) {
    if (shard_.at("changed") == false) return {};
    const Result<Json> diff =
        session_.call({{"command", "diff"}, {"from", volume + "@hce"}, {"to", volume}});
    if (!diff && diff.error().code == Errc::not_found) return add_all_data(volume);
    std::uint64_t bytes = 0;
    // Damage must not keep anyone from discarding what it has hurt.
    const bool is_exact = diff && !diff->contains("next");
    for (const Json& extent : diff.value_or(Json::object()).value("extents", Json::array())) {
      bytes += extent.value("length", 0UL);
    }
    if (bytes == 0 && is_exact) return {};
    losses_.push_back(fmt::format("the uncommitted changes to {} since snapshot {} ({}{})",
                                  quote(volume), hce_, is_exact ? "" : "at least ",
                                  show_size(bytes)));
    return {};
  }

  void add_intent_logs(std::uint64_t first) {
    Json epochs = Json::array();
    for (const Json& epoch : shard_.at("intent_logs")) {
      if (epoch >= first) epochs.push_back(epoch);
    }
    if (epochs.empty()) return;
    losses_.push_back("the uncommitted writes to future epochs: " + epoch_list(epochs));
  }

  Result<> add_removal() {
    const bool takes_snapshots = volumes_.size() == 1 && hce_ > 0;
    // The command refuses these by itself.
    if (std::ranges::count(volumes_, name_) == 0) return {};
    if (takes_snapshots && !request_.contains("force")) return {};
    VARVE_TRY(add_uncommitted_data(name_));
    add_intent_logs(0);
    if (losses_.empty() || !takes_snapshots) return {};
    Json epochs = Json::array();
    for (const Json& snapshot : snapshots_) epochs.push_back(snapshot.at("epoch"));
    losses_.push_back(fmt::format("every snapshot of {}: {}", quote(name_), epoch_list(epochs)));
    return {};
  }

  Result<> add_abort() {
    if (request_.contains("to")) VARVE_TRY(stat_at_once(name_ + '@' + text_at(request_, "to")));
    const std::uint64_t staging = shard_.at("staging");
    const std::uint64_t first = request_.value("epoch", staging);
    // The command refuses this by itself.
    if (first <= hce_) return {};
    if (first <= staging) {
      for (const std::string& volume : volumes_) VARVE_TRY(add_uncommitted_data(volume));
      if (shard_.at("receiving") == true) losses_.emplace_back("a snapshot that is half received");
    }
    add_intent_logs(first);
    return {};
  }

  Session session_;
  const Json& request_;
  std::string name_;
  Json shard_;
  std::uint64_t hce_ = 0;
  std::vector<Json> snapshots_;
  std::vector<std::string> volumes_;
  Losses losses_;
};

}  // namespace

Result<Losses> find_losses(const std::string& store, const Json& request) {
  const std::string command = request.at("command");
  if (command != "remove" && command != "abort" && command != "rollback" && command != "slip") {
    return Losses();
  }
  return LossFinder(store, request).run();
}

}  // namespace varve
