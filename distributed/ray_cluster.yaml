# A Ray cluster on AWS for `ray up distributed/ray_cluster.yaml`. This file has not been run.
#
# Fill in the values marked CHANGE. The nodes get private addresses only, so run `ray up` from a
# machine inside the same network. `ray up` creates a token and copies it to every node.
# A fit with a store also needs one folder on all nodes, such as a mounted EFS volume.
cluster_name: stratgm
max_workers: 8
idle_timeout_minutes: 10

provider:
  type: aws
  region: us-east-1 # CHANGE
  use_internal_ips: true
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    # The driver runs here. With no CPUs on offer, no actor competes for its memory.
    resources: { CPU: 0 }
    node_config:
      InstanceType: r6i.2xlarge
      ImageId: ami-CHANGE # an image with Python 3.11 or later
      SubnetIds: [subnet-CHANGE] # a private subnet
      SecurityGroupIds: [sg-CHANGE] # open to its own members, and to SSH from your machine
  worker:
    min_workers: 2
    max_workers: 8
    resources: {}
    node_config:
      InstanceType: m6i.4xlarge
      ImageId: ami-CHANGE
      SubnetIds: [subnet-CHANGE]
      SecurityGroupIds: [sg-CHANGE]
      InstanceMarketOptions: { MarketType: spot } # a fit outlives the loss of worker nodes
      BlockDeviceMappings: # the object store spills to this disk
        - DeviceName: /dev/sda1
          Ebs: { VolumeSize: 200 }

# Run `ray up` in the project's folder. Every node needs the same stratgm, Ray and Python.
file_mounts:
  ~/stratgm: .
rsync_filter: [.gitignore]
rsync_exclude: ["**/.git"]
setup_commands:
  - pip install ~/stratgm "ray[default]==2.61.0" boto3

head_start_ray_commands:
  - ray stop
  - >-
    RAY_AUTH_MODE=token ray start --head --port=6379 --dashboard-host=127.0.0.1
    --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - RAY_AUTH_MODE=token ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
